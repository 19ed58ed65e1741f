"""The species of each trait, as its uses show."""

from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.source import Place
from evodyn._model.equations.spelling import nearest


class Owners:
    def __init__(self, declared: Declarations) -> None:
        self._declared = declared
        self._claims: dict[str, tuple[str, Place]] = {}
        for name, (_, left, statement) in declared.named("trait").items():
            if of := statement.heading:
                species = declared.species_of.get(of.text, of.text)
                if species not in declared.classes or of.text in declared.shared:
                    hint = nearest(of.text, declared.classes)
                    raise of.place.error(f"{of.text!r} is not a species.{hint}")
                self.claim(name, species, left.place)

    def claim(self, trait: str, species: str, place: Place) -> None:
        """Note that the trait belongs to the species, as its use here shows."""
        owner, first = self._claims.setdefault(trait, (species, place))
        if owner != species:
            density = self._declared.classes[owner][0]
            density = owner if density in self._declared.shared else density
            raise place.error(
                f"Here {trait!r} is a trait of {species!r}, but on line {first.line} it is one of "
                f"{owner!r}. A trait has one species. Others feel it through a sum over that "
                f"species' morphs, as in sum({trait}[j] * {density}[j])."
            )

    def of(self, trait: str) -> str:
        """Its species, once every equation has been read."""
        if trait in self._claims:
            return self._claims[trait][0]
        first, *others = self._declared.classes
        if others:
            raise self._declared.symbols[trait].name.place.error(
                f"No equation shows whose trait {trait!r} is. Name its species, as in "
                f"`trait {trait} of {first} = …`."
            )
        return first
