"""The kinds of outcome. Each file has one, with its estimating equation."""

from atrl._equations.family import Family
from atrl._errors import AtrlError
from atrl._families.binomial import Binomial
from atrl._families.cox import Cox
from atrl._families.gaussian import Gaussian
from atrl._families.poisson import Poisson

FAMILIES: dict[str, Family] = {
    family.key: family for family in (Gaussian(), Binomial(), Poisson(), Cox(), Cox(efron=True))
}


def from_statsmodels(family: object) -> Family:
    """Find the family that a user's argument stands for."""
    if family is None:
        return Gaussian()
    supported = "Use sm.families.Gaussian(), Binomial() or Poisson(), with its default link."
    if isinstance(family, type) or not hasattr(family, "link"):
        raise AtrlError(f"family must be an instance of a statsmodels family. {supported}")
    name = type(family).__name__
    link = type(family.link).__name__
    if name not in FAMILIES:
        counts = " Poisson's robust errors allow for over-dispersion." * (
            name == "NegativeBinomial"
        )
        raise AtrlError(f"The {name} family is not supported. {supported}{counts}")
    if link.lower() != FAMILIES[name].link:
        ratios = " Poisson() gives risk ratios." if link.lower() == "log" else ""
        raise AtrlError(f"{name} with the {link} link is not supported. {supported}{ratios}")
    return FAMILIES[name]
