"""Labels that differ only in case or a trailing full stop, which is nearly always a slip.

Warns
-----
similar_labels
    `data.classes` or `data.where` takes one spelling of a label and leaves out another. List both.
"""

from collections.abc import Iterable

from creativenet.caveats import Caveat
from creativenet.errors import UserError


def plain_spelling(name: str) -> str:
    """Single letters keep their case, as the keys C and c must."""
    name = " ".join(name.rstrip(". ").split())
    return name if len(name) == 1 else name.casefold()


def refuse_two_spellings(names: Iterable[str], what: str) -> None:
    """For `names` that would each become a class by themselves."""
    seen: dict[str, str] = {}
    for name in names:
        if (first := seen.setdefault(plain_spelling(name), name)) != name:
            raise UserError(
                f"The {what} '{first}' and '{name}' differ only in case or a full stop, and would be two "
                "classes. Spell them alike, or list all classes: "
                f"\"data.classes={{{plain_spelling(name)}:['{first}','{name}'],...}}\" joins the two, and a "
                "class for each keeps them apart."
            )


def missed_spellings(used: Iterable[str], present: Iterable[str], key: str) -> list[Caveat]:
    """Warn of names in the study that the setting `key` leaves out, though it takes another spelling."""
    used = set(used)
    taken = {plain_spelling(name): name for name in sorted(used)}
    pairs = [
        f"'{name}' (beside '{taken[plain_spelling(name)]}')"
        for name in sorted(set(present) - used)
        if plain_spelling(name) in taken
    ]
    message = (
        f"{key} leaves out the trials marked {', '.join(pairs[:5])}, which differ only in case or a full "
        f"stop. If they mean the same, list both spellings in {key}."
    )
    return [Caveat("similar_labels", message)] if pairs else []
