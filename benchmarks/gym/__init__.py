"""The standard targets of the inference gym, beside other samplers, in gradients rather than seconds."""
