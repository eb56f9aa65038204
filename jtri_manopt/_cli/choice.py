"""Decide which variables of a file are the family, and along which axis they lie."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import adjoint
from jtri_manopt._base.memory import check_family_fits
from jtri_manopt._cli.formats import Variable, of_value
from jtri_manopt._triangular import FALSE_ALARM, Family, equalize
from jtri_manopt._triangular.verdicts import relative_residual
from jtri_manopt.schur import in_best_field
from jtri_manopt.solve import Runner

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
        is_one_array = len(pool) == 1 and pool[0].kind not in ("struct", "cell")
        if is_one_array or (pool and not pool[0].name):
            return pool
        while not any(map(_is_stack, pool)) and any(v.kind == "struct" for v in pool):
            pool = [
                x for v in pool for x in (_fields(v) if v.kind == "struct" else [v])
            ]
        stacks, groups = [*filter(_is_stack, pool)], _square_groups(pool)
        if len(stacks) == 1:
            if chosen := self._stack_or_group(stacks, groups):
                return chosen
        elif not stacks and len(groups) == 1:
            if self._misfit(groups[0]) > _CLEAR:
                self._notes.append(
                    "its square matrices do not all commute: if one does not belong, "
                    "choose with --variable"
                )
            return groups[0]
        # One matrix, in a cell or not, is taken only if nothing else could be meant.
        elif len(large := [*filter(_may_hold_matrices, pool)]) == 1:
            return large
        shapes = ", ".join(f"{v.name} {v.kind} {v.shape}" for v in pool)
        raise ValueError(
            "no one family of square matrices of numbers stands out, so choose with "
            f"--variable; the file holds {_listing(pool)} ({shapes})"
        )

    def _stack_or_group(
        self, stack: list[Variable], groups: list[list[Variable]]
    ) -> list[Variable]:
        """Take the stack, unless it may be an image; nothing if that is unclear."""
        if not groups:
            return stack
        if not _may_be_an_image(stack[0]):
            self._notes.append(
                "it holds square matrices too, which --variable can name"
            )
            return stack
        own, misfits = self._misfit(stack), [*map(self._misfit, groups)]
        if len(groups) == 1 and misfits[0] < _CLEAR * min(own, 1):
            self._notes.append(f"left out {stack[0].name}, which may be an image")
            return groups[0]
        return stack if own < _CLEAR * min(*misfits, 1) else []

    def _misfit(self, chosen: list[Variable]) -> float:
        return _commutator_share(self._loaded(chosen, []))

    def _loaded(self, chosen: list[Variable], notes: list[str]) -> list[Any]:
        arrays = [v.shape for v in chosen if v.kind == "numbers"]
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
            if isinstance(value, np.ndarray) and not np.isfinite(value).all():
                raise ValueError(
                    f"{label} has NaN or infinity; every entry must be finite"
                )
            if variable.kind == "cell":
                matrices += value
                notes.append(f"{label} is a cell array")
            elif np.ndim(value) == 3:
                layout, reason = self._layout_of(value)
                matrices += list(np.moveaxis(value, 0 if layout == "first" else 2, 0))
                notes.append(f"read {label} as {_LAYOUTS[layout]}{reason}")
            elif np.ndim(value) == 2 and value.shape[0] == value.shape[1]:
                matrices.append(value)
            else:
                raise ValueError(
                    f"{label} has shape {np.shape(value)}: no square matrix or stack"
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
        symmetric = [
            k
            for k, each in readings.items()
            if np.allclose(each, adjoint(each), atol=0)
        ]
        if len(symmetric) == 1:
            return symmetric[0], ", as only that reading gives symmetric matrices"
        # With few degrees of freedom, a wrong reading can fit well by chance.
        freedom = max((rows - 1) * math.comb(rows, 2), 1)
        clear = min(_CLEAR, FALSE_ALARM ** (1 / freedom))
        for measure in (_commutator_share, _residual_share):
            misfits = {name: measure(each) for name, each in readings.items()}
            best, other = sorted(misfits, key=misfits.__getitem__)
            if misfits[best] + 1e-6 < clear * min(misfits[other], 1):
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
        is_even = len({item.shape for item in items}) == 1
        return len(items) > 1 and is_even and all(map(_is_square, items))
    shape = variable.shape
    is_solid = variable.kind == "numbers" and len(shape) == 3
    return is_solid and shape[1] > 1 and shape[1] in (shape[0], shape[2])


def _square_groups(variables: list[Variable]) -> list[list[Variable]]:
    groups = defaultdict(list)
    for variable in filter(_is_square, variables):
        groups[variable.shape].append(variable)
    return [group for group in groups.values() if len(group) > 1]


def _may_hold_matrices(variable: Variable) -> bool:
    if variable.kind == "numbers":
        return (
            sum(length > 1 for length in variable.shape) > 1 or len(variable.shape) > 2
        )
    if variable.kind == "cell":
        return any(_may_hold_matrices(of_value("", item)) for item in variable.load())
    return variable.kind == "pickle" and variable.shape != ()


def _may_be_an_image(variable: Variable) -> bool:
    """Test for three or four planes of many real values that are not negative."""
    shape = variable.shape
    if not (
        variable.kind == "numbers" and shape[2] in (3, 4) and shape[0] == shape[1] > 4
    ):
        return False
    return not np.iscomplexobj(variable.load()) and variable.load().min() >= 0


def _family(matrices: Any) -> Family:
    return equalize(Family.checked(matrices, None))


def _commutator_share(matrices: Any) -> float:
    """Return the noise that the commutators imply, as a share of the matrices."""
    family = _family(matrices)
    energy = family.commutator_noise.variance_if_commuting * family.stack.size
    return energy**0.5 / (family.norm or 1.0)


def _residual_share(matrices: Any) -> float:
    """Return the same from a short triangularization, for what does not commute."""
    runner = Runner("gauss-newton", {"max_iterations": 10})
    rng = np.random.default_rng(0)
    run = in_best_field(_family(matrices), runner, rng, may_go_complex=True)
    return 2 * relative_residual(run.family, run.model)
