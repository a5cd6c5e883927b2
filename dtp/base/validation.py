"""The strict base of every spec and message, and plain words for what it refuses."""

import difflib
from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    GetPydanticSchema,
    ValidationError,
)
from pydantic_core import ErrorDetails, core_schema

from dtp.base.errors import InputError
from dtp.base.lazy import listed_names

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Whole = Annotated[int, Field(strict=True, ge=0)]
Count = Annotated[int, Field(strict=True, ge=1)]
Flag = Annotated[bool, Field(strict=True)]
Angle = Annotated[Number, Field(ge=-90, le=90)]
Level = Annotated[Number, Field(ge=-200, lt=0)]

_DEEPEST = 8  # of any model's fields
_SHOWN_ERRORS = 4
_SHOWN_CHARACTERS = 60


def ordered(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    if pair[0] > pair[1]:
        raise ValueError(f"give the lower end first: [{pair[1]:g}, {pair[0]:g}]")
    return pair


AngleRange = Annotated[tuple[Angle, Angle], AfterValidator(ordered)]


def described_as(allowed: str) -> GetPydanticSchema:
    """Give a union one message, where pydantic would give one for each of its members."""
    return GetPydanticSchema(
        lambda source, handler: core_schema.custom_error_schema(
            handler(source), "described", custom_error_message=f"should be {allowed}"
        )
    )


def shorten(value: object) -> str:
    text = repr(value)
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…"


def suggestion(name: str, known: list[str]) -> str:
    """Return words that point from a wrong name to the nearest right one, and list the rest."""
    near = difflib.get_close_matches(name[:_SHOWN_CHARACTERS].lower(), known, n=1, cutoff=0.75)
    near = near or [each for each in known if each.startswith(f"{name.lower()}_")]
    hint = f"did you mean '{near[0]}'? " if near else ""
    return f"{hint}Allowed: {', '.join(known)}"


if TYPE_CHECKING:  # which knows pydantic's own metaclass only
    from pydantic._internal._model_construction import ModelMetaclass

    PlainHelp = ModelMetaclass
else:

    class PlainHelp(type(BaseModel)):
        """A metaclass with which `help` shows a model's own names, and not all of pydantic's."""

        def __dir__(cls):
            of_pydantic = set(dir(BaseModel)) - {"model_dump", "model_dump_json"}
            return [name for name in listed_names(cls) if name not in of_pydantic]


class _RaisesInputError(PlainHelp):
    """A metaclass that turns a failed check into an `InputError`.

    An `__init__` would do, but pydantic would then call it for every nested model too.
    """

    def __call__(cls, /, **fields: Any) -> Any:
        return checked(cls, fields, cls.__name__)  # type: ignore[arg-type]


if TYPE_CHECKING:  # which knows pydantic's own metaclass only
    _Base = BaseModel
else:

    class _Base(BaseModel, metaclass=_RaisesInputError):
        # A command builds only what it uses. Public models opt out, to show their signatures.
        model_config = ConfigDict(defer_build=True)


class Model(_Base):
    """An immutable model that refuses unknown keys, so a misspelt one never passes as absent."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def fold_choices(cls, data: Any) -> Any:
        """Lower the case of every value that names one of a field's choices, at any depth."""
        return _folded(data, cls)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, checked like a new one."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        copy = checked(type(self), given | changes)
        for name in self.__private_attributes__:
            setattr(copy, name, getattr(self, name))
        return copy


def _folded(value: Any, annotation: Any) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, Model) and isinstance(value, dict):
        fields = annotation.model_fields
        return {k: _folded(v, fields[k].annotation) if k in fields else v for k, v in value.items()}
    options = get_args(annotation)
    if get_origin(annotation) is Literal:
        return value.lower() if isinstance(value, str) and value.lower() in options else value
    if get_origin(annotation) is tuple and isinstance(value, list):
        return [_folded(item, options[0]) for item in value]
    for option in options:
        value = _folded(value, option)
    return value


_Model = TypeVar("_Model", bound=BaseModel)


def without_numpy(value: Any, depth: int = _DEEPEST) -> Any:
    """Convert numpy's numbers and arrays to Python's own, and 1e3 to a whole number."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and value.is_integer() and 1 < value < 1e15:  # 1.0 is a fraction
        return int(value)
    if depth and isinstance(value, Mapping):
        return {key: without_numpy(item, depth - 1) for key, item in value.items()}
    if depth and isinstance(value, list | tuple):
        return [without_numpy(item, depth - 1) for item in value]
    return value


def checked(kind: type[_Model], fields: Any, place: str = "") -> _Model:
    """Validate, and turn a failure into an `InputError` that names each field."""
    try:
        return kind.model_validate(fields)
    except ValidationError:
        pass
    try:
        return kind.model_validate(without_numpy(fields))
    except ValidationError as error:
        errors = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        problems = [_explain(kind, item) for item in errors[:_SHOWN_ERRORS]]
        raise InputError((f"{place}: " if place else "") + "; ".join(problems)) from None


def _keys_at(annotation: Any, path: tuple[int | str, ...]) -> list[str]:
    """Return the fields of the models that `path` leads to."""
    steps = tuple(part for part in path if isinstance(part, str))
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        if not steps:
            return [*fields, *getattr(annotation, "other_keys", ())]
        return _keys_at(fields[steps[0]].annotation, steps[1:]) if steps[0] in fields else []
    steps = steps[1:] if get_origin(annotation) is dict else steps
    return [key for option in get_args(annotation) for key in _keys_at(option, steps)]


def _explain(kind: type[BaseModel], error: ErrorDetails) -> str:
    loc = error["loc"]
    message = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if error["type"] == "extra_forbidden":
        loc, key = loc[:-1], str(loc[-1])
        message = f"unknown key {shorten(key)}; {suggestion(key, _keys_at(kind, loc))}"
    elif error["type"] == "missing":
        message = "is required"
    elif error["type"] == "tuple_type":
        message = f"should be a list, not {shorten(error['input'])}"
    elif error["type"] == "model_type":
        message = f"should be an object with named fields, not {shorten(error['input'])}"
    elif error["type"] not in ("value_error", "too_long"):
        message += f", not {shorten(error['input'])}"
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in loc)
    return f"{path.lstrip('.')}: {message}" if path else message


def check_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 1 << 63:
        raise InputError(f"seed: should be a whole number from 0 to 2^63 - 1, not {shorten(seed)}")


def whole(name: str, given: object) -> int:
    """Convert a count that a script gives, such as 1e3, to a whole number."""
    if isinstance(count := without_numpy(given), bool) or not (
        isinstance(count, int) or count == 1
    ):
        raise InputError(f"{name}: should be a whole number, not {shorten(given)}")
    return int(count)


def check_kind(name: str, given: object, kind: type) -> None:
    """Refuse a value of the wrong class, such as a file's name in place of a loaded spec."""
    if not isinstance(given, kind):
        wanted = kind.__name__
        raise InputError(
            f"{name}: should be a {wanted} from load_{wanted.lower()}, not {shorten(given)}"
        )


def counted(count: int, noun: str) -> str:
    """Put a count into words, such as "1 element" or "1,024 elements"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def from_to(fewest: int, most: int) -> str:
    return str(most) if fewest == most else f"{fewest} to {most}"
