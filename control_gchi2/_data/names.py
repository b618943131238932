"""Signal names that python-control can tell apart."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence


def signal_names(wanted: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """The wanted names, without dots and repeats; valid ones stay as they are.

    python-control refuses a dot, merges signals of one name, and wires an output to
    any input that shares its name.
    """
    names, used, reserved = [], set(taken), set(wanted)
    for label in wanted:
        name = stem = label.replace(".", "_")
        number = 1
        while name in used or (name != label and name in reserved):
            number += 1
            name = f"{stem}_{number}"
        used.add(name)
        names.append(name)
    return names


def labels(positions: Mapping[str, int], size: int, prefix: str) -> tuple[str, ...]:
    """A name for each of a system's signals, in their order.

    python-control gives a repeated name to its last signal alone. The others get
    their default names.
    """
    names = {position: name for name, position in positions.items()}
    if lost := [i for i in range(size) if i not in names]:
        defaults = signal_names([f"{prefix}[{i}]" for i in lost], taken=positions)
        names.update(zip(lost, defaults, strict=True))
    return tuple(names[i] for i in range(size))
