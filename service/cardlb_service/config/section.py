"""What every part of the config has in common."""

from typing import Self

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)

    def overlaid(self, other: Self) -> Self:
        """A copy in which whatever was given to `other` replaces its own, down into each section."""
        given = {name: getattr(other, name) for name in other.model_fields_set}
        inner = {
            name: getattr(self, name).overlaid(new) for name, new in given.items() if isinstance(new, Section)
        }
        return self.model_copy(update=given | inner)
