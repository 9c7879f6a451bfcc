"""The base of every table in a config, and the rules for keys that hold tables."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, GetJsonSchemaHandler, model_validator
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails, ValidationError, core_schema

from streamfilt.config.faults import (
    MAX_PROBLEMS,
    config_error,
    listed,
    near_match,
    shown,
    validation_error,
    with_path,
)
from streamfilt.config.limits import check_entries
from streamfilt.config.rules import JsonSchema, Rule, is_list, refuse, to_python
from streamfilt.errors import ConfigError, Problem

# Where each key belongs, for the error when it is found elsewhere. Each model registers its keys.
_KEY_LOCATIONS: dict[str, list[str]] = {}
_PRIVATE = "__pydantic_private__"


def _default(field: FieldInfo) -> Any:
    return field.get_default(call_default_factory=True)


class _ModelType(type(BaseModel)):  # type: ignore[misc]
    """Makes constructors raise `ConfigError`, and gives them a readable signature."""

    def __call__(cls, /, *arguments: Any, **values: Any) -> Any:
        # Not in `__init__`: pydantic would call that from its own validation too, where FastAPI
        # and other callers expect a ValidationError.
        for name, field in cls.model_fields.items():
            if field.serialization_alias and name in values:  # The key is a Python keyword.
                values[field.serialization_alias] = values.pop(name)
        try:
            return super().__call__(*arguments, **values)
        except ValidationError as error:
            problem = cls._config_error(error)
        raise problem  # With no context: Dask pickles that, and older pydantic cannot load it.

    @property
    def __signature__(cls) -> inspect.Signature:
        keyword, required = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
        return inspect.Signature(
            [
                inspect.Parameter(
                    name,
                    keyword,
                    default=required if field.is_required() else _default(field),
                )
                for name, field in cls._ordered_fields().items()
            ]
        )

    @__signature__.setter
    def __signature__(cls, _generated: object) -> None:
        """Ignore pydantic's signature, which lists each field's validator."""


if TYPE_CHECKING:  # Type checkers derive the constructors only from pydantic's own metaclass.
    _Base = BaseModel
else:

    class _Base(BaseModel, metaclass=_ModelType):
        model_config = ConfigDict(defer_build=True)


class Model(_Base):
    """A frozen table that raises `ConfigError`. A value of None is the same as a missing key."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        defer_build=True,
        json_schema_extra=lambda schema, model: model._refine_json_schema(schema),
    )

    _key_location: ClassVar[str] = ""
    _ignored_keys: ClassVar[tuple[str, ...]] = ()
    _omitted_defaults: ClassVar[tuple[str, ...]] = ()  # Keys that `to_data` writes only if changed.

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if cls._key_location:
            for key in rules_of(cls):
                if cls._key_location not in _KEY_LOCATIONS.setdefault(key, []):
                    _KEY_LOCATIONS[key].append(cls._key_location)

    @model_validator(mode="before")
    @classmethod
    def _without_empty_values(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        rules = rules_of(cls)
        known = {key: data[key] for key in rules if data.get(key) is not None}
        unknown = (key for key in data if key not in rules and key not in cls._ignored_keys)
        return known | dict.fromkeys(map(key_text, islice(unknown, MAX_PROBLEMS)))

    @model_validator(mode="after")
    def _without_conflicts(self) -> Self:
        if problems := list(islice(self._conflicts(), MAX_PROBLEMS)):
            raise validation_error(problems)
        return self

    def _conflicts(self) -> Iterator[Problem]:
        """Yield the conflicts between values that are each valid alone."""
        return iter(())

    @classmethod
    def _config_error(cls, error: ValidationError) -> ConfigError:
        details = error.errors(include_url=False)
        details.sort(key=lambda detail: detail["type"] == "missing")  # Typos first: the cause.
        return config_error(Problem(detail["loc"], cls._message(detail)) for detail in details)

    @classmethod
    def _message(cls, detail: ErrorDetails) -> str:
        if detail["type"] == "extra_forbidden":
            return cls._unknown(str(detail["loc"][0]))
        if detail["type"] == "missing":
            key = str(detail["loc"][0])
            return f"{key} is missing. {rules_of(cls)[key].description}"
        return detail["msg"]

    @classmethod
    def _unknown(cls, key: str) -> str:
        return unknown_key(key, rules_of(cls))

    def to_data(self, *, defaults: bool = True) -> dict[str, Any]:
        """Return plain dicts, lists and scalars, ready for JSON, that give an equal model.

        Parameters
        ----------
        defaults : bool, default True
            If False, leave out the keys that have their default values.

        Returns
        -------
        dict
        """
        skipped = self._omitted_defaults if defaults else vars(self)
        fields = type(self).model_fields
        return {
            fields[name].serialization_alias or name: _as_data(value, defaults)
            for name, value in vars(self).items()
            if value is not None and not (name in skipped and value == _default(fields[name]))
        }

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Give default values to the fields that an older pickle does not have."""
        stored = state["__dict__"]
        values = {
            name: stored[name] if name in stored else _default(field)
            for name, field in type(self).model_fields.items()
        }
        # Equality compares this too, and whether it is {} or None depends on pydantic's version.
        private = state.get(_PRIVATE) or getattr(self.model_construct(**values), _PRIVATE)
        super().__setstate__(state | {"__dict__": values, _PRIVATE: private})

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        for name, field in self._ordered_fields().items():
            if (value := getattr(self, name)) != _default(field):
                yield name, value

    @classmethod
    def _ordered_fields(cls) -> dict[str, FieldInfo]:
        """Return the fields in the order for signatures and `repr`."""
        return cls.model_fields

    @classmethod
    def _refine_json_schema(cls, schema: JsonSchema) -> None:
        schema["description"] = schema.get("description", "").partition("\n\n")[0]
        for key, field in schema["properties"].items():
            if key not in schema.get("required", ()):
                field["anyOf"].append({"type": "null"})


class FrozenMapping(Mapping[str, Any]):
    """A mapping that, unlike a dict or its proxy, can be hashed and pickled."""

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


def _as_data(value: object, defaults: bool = True) -> object:
    if isinstance(value, str | float | int | None):
        return value
    if isinstance(value, Model):
        return value.to_data(defaults=defaults)
    if isinstance(value, Mapping):
        return {key: _as_data(entry) for key, entry in value.items()}
    return [_as_data(entry, defaults) for entry in value] if isinstance(value, tuple) else value


@cache
def rules_of(model: type[Model]) -> dict[str, Rule]:
    """Return the rule for each key, by the key's name in a file."""
    fields = model.model_fields.items()
    return {field.serialization_alias or name: field.metadata[0] for name, field in fields}


def key_text(key: object) -> str:
    """Return a key as text that pydantic can hold: short, and without lone surrogates."""
    return key[:100].encode(errors="replace").decode() if isinstance(key, str) else shown(key)


def unknown_key(key: str, known: Collection[str]) -> str:
    if key in _KEY_LOCATIONS and f"{key}s" not in known:
        return f"{key} does not go here; it belongs {listed(_KEY_LOCATIONS[key])}"
    if near := near_match(key, known):
        return f"unknown key {shown(key)}; did you mean {near}?"
    if near := near_match(key, _KEY_LOCATIONS):
        place = listed(_KEY_LOCATIONS[near])
        return f"unknown key {shown(key)}; did you mean {near}, which belongs {place}?"
    return f"unknown key {shown(key)}; the keys here are {listed(known, 'and')}"


def parse(model: type[Model], name: str, data: object) -> Any:
    """Return an instance of `model` from an instance or a mapping. Errors call it `name`."""
    if isinstance(data, model):
        return data
    if not isinstance(data, Mapping):
        refuse(name, to_python(data), "it must be a table of keys and values")
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problem = model._config_error(error)
    raise problem


def json_schema_of(model: type[Model], handler: GetJsonSchemaHandler) -> JsonSchema:
    model.model_rebuild()
    # Pydantic gives a `$ref` and a definition only to a nested schema, so nest it in a list.
    listing = handler(core_schema.list_schema(model.__pydantic_core_schema__))
    reference: JsonSchema = listing["items"]
    return reference


class Nested(Rule):
    """A key that holds tables, which `model_dump` writes as `to_data` does."""

    def _serialization(self) -> core_schema.SerSchema:
        return core_schema.plain_serializer_function_ser_schema(_as_data, info_arg=False)


class SingleTable(Nested):
    """A nested model, whose schema is built only when a config has the table."""

    def __init__(self, description: str, model: type[Model]) -> None:
        super().__init__(description)
        self.model = model

    def read(self, key: str, value: object) -> Any:
        return parse(self.model, key, value)

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return [json_schema_of(self.model, handler)]


class TableList(Nested):
    """A list of nested models, each made by `read_entry`. One table alone is a list of one."""

    def __init__(
        self,
        description: str,
        models: Callable[[], Collection[type[Model]]],
        read_entry: Callable[[object], Model],
        most: int,
    ) -> None:
        super().__init__(description)
        self.models, self.read_entry, self.most = models, read_entry, most

    def read(self, key: str, value: object) -> tuple[Model, ...]:
        entries: Any = [value] if isinstance(value, Mapping | Model) else to_python(value)
        if not is_list(entries):
            refuse(key, entries, f"it must be a list of tables; in TOML, start each with [[{key}]]")
        check_entries(key, len(entries))
        models: list[Model] = []
        problems: list[Problem] = []
        for index, entry in enumerate(entries):
            try:
                models.append(self.read_entry(entry))
            except ConfigError as error:
                problems += with_path((index,), error.problems)
                if len(problems) >= MAX_PROBLEMS:
                    break
        if problems:
            raise config_error(problems)
        return tuple(models)

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        def entries() -> list[JsonSchema]:
            return [json_schema_of(model, handler) for model in self.models()]

        return [{"type": "array", "items": {"anyOf": entries()}, "maxItems": self.most}, *entries()]
