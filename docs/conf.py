"""Sphinx's settings for the manual: `sphinx-build -W docs build/site`."""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

import jmc

project = html_title = "jmc"
release = jmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme = "furo"
html_show_copyright = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings mark code with single backticks
autodoc_default_options = {"members": True, "inherited-members": "object,tuple,int,BaseException,Mapping"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def short_signature(app, what, name, thing, options, signature, returns):
    """Name the class that a function returns, and show no constructor for a class that only jmc builds."""
    if what == "class":
        code = getattr(vars(thing).get("__init__"), "__code__", None)
        return (signature if code and code.co_filename != "<string>" else ""), None
    if what not in ("function", "method") or signature is None:
        return None
    returned = inspect.signature(thing).return_annotation
    is_ours = inspect.isclass(returned) and returned.__module__.startswith("jmc")
    signature = re.sub(r"<function (?:\S*\.)?<?(\w+)>?>", r"\1", signature)
    return signature, returned.__name__ if is_ours else None


def escape_bars(app, what, name, thing, options, lines):
    """In a docstring, bars mean an absolute value."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            return
        lines[number] = re.sub(r"(`[^`]*`)|\|", lambda match: match[1] or r"\|", line)


def describe_instances(app, what, name, module, options, lines):
    """Worked problems and supports are instances, which autodoc leaves out."""
    for member in module.__all__ if what == "module" else ():
        thing = getattr(module, member)
        if isinstance(thing, jmc.problems.Problem):
            defaults = "".join(f", {key}={value!r}" for key, value in thing.defaults.items())
            lines += ["", f".. py:function:: {member}(key{defaults})", "", f"   ``{thing.summary}``", ""]
        elif isinstance(thing, jmc.supports.sets.Support):
            lines += ["", f".. py:data:: {member}", "", f"   {inspect.getdoc(thing)}", ""]


def link_names(app, doctree):
    """Make each `name` in the text a link, which Sphinx drops again if the reference has no such name."""
    for literal in list(doctree.findall(nodes.literal)):
        match = re.fullmatch(r"([A-Za-z][\w.]*)(\(.*\))?", literal.astext())
        if match and not isinstance(literal.parent, nodes.title | nodes.reference | addnodes.pending_xref):
            link = addnodes.pending_xref(
                "", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=match[1]
            )
            link["py:module"] = module_of_section(literal)
            literal.replace_self(link)


def module_of_section(node):
    """The module that the nearest heading names, or else jmc."""
    while (node := node.parent) is not None:
        if isinstance(node, nodes.section) and re.fullmatch(r"jmc\.\w+", title := node[0].astext()):
            return title
    return "jmc"


def find_class(app, env, node, text):
    """A signature names its result without a module."""
    if node.get("refdomain") == "py" and node["reftype"] == "class":
        node["refspecific"] = True
        domain = env.get_domain("py")
        return domain.resolve_xref(env, node["refdoc"], app.builder, "class", node["reftarget"], node, text)
    return None


def write_formula(writer, node):
    """Write a formula as MathML, which browsers display with no script from the web."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("autodoc-process-signature", short_signature)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-docstring", describe_instances)
    app.connect("doctree-read", link_names)
    app.connect("missing-reference", find_class)
