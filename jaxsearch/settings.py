"""The base of every config section."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from jaxsearch.errors import InputError, suggest


class Settings(BaseModel):
    """A frozen, hashable-by-value section in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @classmethod
    def of(cls, given: Self | Mapping[str, Any] | None) -> Self:
        """Return the section that a Python caller gives as a dict of its keys, or the default one."""
        try:
            return cls.model_validate(given or {})
        except ValidationError as error:
            problem = error.errors()[0]
            key = ".".join(map(str, problem["loc"]))
            hint = f" {suggest(key, cls.model_fields)}" * (problem["type"] == "extra_forbidden")
            raise InputError(f"{cls.__name__.lower()}.{key}: {problem['msg']}.{hint}") from None
