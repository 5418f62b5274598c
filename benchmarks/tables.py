"""Print times and Markdown tables."""


def duration(seconds: float) -> str:
    scale, unit = next(
        ((s, u) for s, u in [(1, "s"), (1e-3, "ms"), (1e-6, "us")] if seconds >= s), (1e-9, "ns")
    )
    return f"{seconds / scale:.3g} {unit}"


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_table(head: list[str], lines: list[list[str]]) -> None:
    print()
    for line in [head, ["---"] * len(head), *lines]:
        print_row(line)
