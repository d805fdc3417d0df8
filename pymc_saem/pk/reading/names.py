"""Which column is which."""

import re
from collections.abc import Mapping, Sequence

from pymc_saem.errors import DataError

# NONMEM's name, and the others that stand for it when the table does not use NONMEM's.
# DOSE is not among them: it is a covariate more often than it is an amount.
ALIASES = {
    "ID": ("SUBJECT", "SUBJ", "SUBJID", "SUBJECTID", "USUBJID"),
    "TIME": ("T", "DATETIME"),
    "DATE": ("DAT1", "DAT2", "DAT3"),
    "DV": ("Y", "Y1", "OBS", "OBSERVATION", "CONC", "CONCENTRATION"),
    "AMT": ("AMOUNT",),
    "EVID": ("EVENTID",),
    "MDV": ("IGNOREDOBSERVATION",),
    "CMT": ("ADM", "ADMID", "ADMINISTRATIONID"),
    "RATE": ("INFUSIONRATE",),
    "TINF": ("INFUSIONDURATION",),
    "ADDL": ("ADDITIONALDOSES",),
    "II": ("TAU", "INTERDOSEINTERVAL"),
    "SS": ("STEADYSTATE",),
    "CENS": ("CENSORING",),
    "LIMIT": (),
    "LLOQ": ("LOQ",),
    "DVID": ("YTYPE", "OBSID", "OBSERVATIONID"),
}
_ROLE = {name: role for role, aliases in ALIASES.items() for name in (role, *aliases)}
_DECORATION = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$|[\s_#@\"']")


def key(name: str) -> str:
    """Reduce a column's name to what identifies it: 'Time (h)' and '#TIME' are both TIME."""
    return _DECORATION.sub("", name.strip()).upper()


class Names:
    """The usual column names, together with the user's mapping from NONMEM's names to the table's."""

    def __init__(self, columns: Mapping[str, str | None] | None) -> None:
        self.chosen: dict[str, str | None] = {}
        for role, name in (columns or {}).items():
            if key(str(role)) not in _ROLE:
                raise DataError(
                    f"columns= has the key {role!r}. Its keys are among {', '.join(ALIASES)}, and its values are the "
                    "table's names, as in columns={'DV': 'conc'}."
                )
            self.chosen[_ROLE[key(role)]] = None if name is None else str(name)
        self._roles = _ROLE | {key(name): role for role, name in self.chosen.items() if name is not None}

    def recognise(self, cells: Sequence[str]) -> set[str]:
        """Give the roles that these cells could name, to tell a header from other lines."""
        return {self._roles[name] for name in map(key, cells) if name in self._roles}

    def assign(self, header: Sequence[str], place: str) -> dict[str, str]:
        """Give the column that plays each role. `place` locates the header in messages."""
        listing = f"The columns are {', '.join(header)}."
        roles: dict[str, str] = {}
        for role, name in self.chosen.items():
            if name is None:
                continue
            found = [name] if name in header else [other for other in header if key(other) == key(name)]
            if len(found) != 1:
                raise DataError(f"{place}: columns= names {name!r} for {role}, and no one column fits. {listing}")
            if found[0] in roles.values():
                raise DataError(f"{place}: columns= names {name!r} twice. Give each column one meaning.")
            roles[role] = found[0]
        roles |= self._usual_roles([name for name in header if name not in roles.values()], place)
        for role in ("ID", "TIME"):
            if role not in roles:
                raise DataError(f"{place}: no column is {role}. Name it with columns={{{role!r}: ...}}. {listing}")
        return roles

    def _usual_roles(self, free: Sequence[str], place: str) -> dict[str, str]:
        """Find, by their usual names, the roles that the user said nothing about."""
        roles = {}
        for role, aliases in ALIASES.items():
            if role in self.chosen:
                continue
            found = [name for name in free if key(name) == role] or [name for name in free if key(name) in aliases]
            if role == "DV" and [key(name) for name in found] == ["Y1"]:
                found += [name for name in free if key(name) == "Y2"]
            if len(found) > 1:
                raise DataError(
                    f"{place}: columns {' and '.join(found)} could each be {role}. "
                    f"Choose one, as in columns={{{role!r}: {found[0]!r}}}."
                )
            if found:
                roles[role] = found[0]
        return roles
