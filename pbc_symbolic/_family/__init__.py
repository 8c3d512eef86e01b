"""The family of controllers that training searches."""

from .family import Family as Family
from .family import derive_family as derive_family
