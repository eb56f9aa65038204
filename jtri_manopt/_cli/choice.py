"""Decide which variables of a file are the family, and along which axis they lie."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from jtri_manopt._base.memory import check_family_fits
from jtri_manopt._cli.formats import Variable, of_value
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.scaling import equalized
from jtri_manopt._triangular.verdicts import relative_residual
from jtri_manopt.schur._field_and_start import Search
from jtri_manopt.solve._runner import Runner

# Unrelated matrices have a misfit near 1. A reading is clearly supported if its misfit
# is below this share of that, and of the other reading's.
_CLEAR = 0.3
_LAYOUTS = {"first": "N x d x d", "last": "d x d x N"}


class Reader:
    """Reads the variables of one file, and notes each decision.

    Parameters
    ----------
    variables : list of Variable
    layout : {"first", "last"} or None
        The user's axis of the matrices in a stack.
    convention : {"first", "last"}
        That of the file's format.
    notes : list of str
    """

    def __init__(
        self,
        variables: list[Variable],
        layout: str | None,
        convention: str,
        notes: list[str],
    ) -> None:
        self._variables, self._layout = variables, layout
        self._convention, self._notes = convention, notes

    def matrices(self, names: list[str]) -> list[Any]:
        """Return the matrices of the named variables, or else of the likely ones."""
        chosen = [*map(self._named, names)] or self._guessed()
        if chosen[0].name:
            self._notes.append(f"used {', '.join(each.name for each in chosen)}")
        return self._loaded(chosen, self._notes)

    def _named(self, name: str) -> Variable:
        """Find a variable, or a field of one, as in ``run.M``."""
        pool = self._variables
        if pool and not pool[0].name:
            raise ValueError("the file holds one unnamed array; leave out --variable")
        while not (found := [each for each in pool if each.name == name]):
            outer = [
                v for v in pool if v.kind == "struct" and name.startswith(f"{v.name}.")
            ]
            if not outer:
                raise ValueError(
                    f"no variable {name!r}; the file holds {_listing(pool)}"
                )
            pool = [*_fields(outer[0])]
        return found[0]

    def _guessed(self) -> list[Variable]:
        pool = self._variables
        if len(pool) == 1 and pool[0].kind not in ("struct", "cell"):
            return pool
        while True:
            stacks, groups = [*filter(_is_stack, pool)], _square_groups(pool)
            structs = [each for each in pool if each.kind == "struct"]
            if stacks or any(len(group) > 1 for group in groups) or not structs:
                break
            pool = [v for v in pool if v.kind != "struct"]
            pool += [field for struct in structs for field in _fields(struct)]
        groups = [group for group in groups if len(group) > 1] or groups
        if len(stacks) == 1:
            rivals = [group for group in groups if len(group) > 1]
            return self._stack_or_group(stacks, rivals)
        if not stacks and len(groups) == 1:
            if len(groups[0]) > 2 and self._misfit(groups[0]) > _CLEAR:
                self._notes.append(
                    "its square matrices do not all commute: if one does not belong, "
                    "choose with --variable"
                )
            return groups[0]
        raise ValueError(
            f"choose the matrices with --variable; the file holds {_listing(pool)}"
        )

    def _stack_or_group(
        self, stack: list[Variable], groups: list[list[Variable]]
    ) -> list[Variable]:
        if not groups or self._misfit(stack) <= _CLEAR:
            return stack
        commuting = [group for group in groups if self._misfit(group) <= _CLEAR]
        if len(commuting) == 1:
            self._notes.append(f"left out {stack[0].name}, whose slices do not commute")
            return commuting[0]
        self._notes.append("it holds square matrices too: --variable would choose them")
        return stack

    def _misfit(self, chosen: list[Variable]) -> float:
        return _commutator_share(self._loaded(chosen, []))

    def _loaded(self, chosen: list[Variable], notes: list[str]) -> list[Any]:
        arrays = [v.shape for v in chosen if v.kind in ("numbers", "image")]
        if arrays and len(arrays[0]) in (2, 3):
            size = sorted(arrays[0])[1 - (len(arrays[0]) == 2)] or 1
            check_family_fits((sum(map(math.prod, arrays)) // size**2, size, size))
        matrices = []
        for variable in chosen:
            label = variable.name or "the array"
            if variable.kind in ("struct", "other"):
                fields = (
                    _listing([*_fields(variable)]) if variable.kind == "struct" else ""
                )
                advice = f"; name one of {fields}" if fields else ""
                raise ValueError(f"{label} does not hold numbers{advice}")
            value = variable.load()
            if variable.kind == "cell":
                matrices += value
                notes.append(f"{label} is a cell array")
            elif np.ndim(value) == 3:
                layout, reason = self._layout_of(value)
                matrices += list(np.moveaxis(value, 0 if layout == "first" else 2, 0))
                notes.append(f"read {label} as {_LAYOUTS[layout]}{reason}")
            elif np.ndim(value) == 2:
                matrices.append(value)
            else:
                raise ValueError(
                    f"{label} is no matrix and no stack: it has shape {np.shape(value)}"
                )
        return matrices

    def _layout_of(self, array: Any) -> tuple[str, str]:
        """Return the axis of the matrices, and the reason if the shape is not one."""
        rows, middle, columns = array.shape
        fits = [k for k, n in (("first", columns), ("last", rows)) if n == middle]
        if not fits or self._layout not in (None, *fits):
            wanted = _LAYOUTS.get(self._layout or "") or " or ".join(_LAYOUTS.values())
            raise ValueError(f"a stack must be {wanted}, got {array.shape}")
        if self._layout or len(fits) == 1:
            return self._layout or fits[0], ""
        readings = {"first": array, "last": np.moveaxis(array, 2, 0)}
        for measure in (_commutator_share, _residual_share):
            misfits = {name: measure(each) for name, each in readings.items()}
            best, other = sorted(misfits, key=misfits.__getitem__)
            if misfits[best] + 1e-6 < _CLEAR * min(misfits[other], 1):
                return best, ", as only that reading has joint structure"
        return self._convention, (
            ", by the format's convention alone: --layout first or last settles it"
        )


def _listing(variables: list[Variable]) -> str:
    return ", ".join(each.name for each in variables) or "nothing"


def _fields(struct: Variable) -> Iterator[Variable]:
    content = struct.load()
    for name, value in content.items() if isinstance(content, dict) else ():
        yield of_value(f"{struct.name}.{name}", value)


def _is_square(variable: Variable) -> bool:
    shape = variable.shape
    return variable.kind == "numbers" and len(shape) == 2 and shape[0] == shape[1] > 1


def _is_stack(variable: Variable) -> bool:
    if variable.kind == "cell":
        items = [of_value("", item) for item in variable.load()]
        return all(map(_is_square, items)) and len({item.shape for item in items}) == 1
    shape = variable.shape
    is_solid = variable.kind == "numbers" and len(shape) == 3
    return is_solid and shape[1] in (shape[0], shape[2])


def _square_groups(variables: list[Variable]) -> list[list[Variable]]:
    groups = defaultdict(list)
    for variable in filter(_is_square, variables):
        groups[variable.shape].append(variable)
    return [*groups.values()]


def _family(matrices: Any) -> Family:
    return equalized(Family.checked(matrices, None)).family


def _commutator_share(matrices: Any) -> float:
    """Return the noise that the commutators imply, as a share of the matrices."""
    family = _family(matrices)
    return (family.noise.commutator * family.stack.size) ** 0.5 / (family.norm or 1.0)


def _residual_share(matrices: Any) -> float:
    """Return the same from a short triangularization, for what does not commute."""
    runner, rng = (
        Runner("gauss-newton", {"max_iterations": 10}),
        np.random.default_rng(0),
    )
    run = Search(_family(matrices), runner, rng, True).from_default_start()
    return 2 * relative_residual(run.family, run.model)
