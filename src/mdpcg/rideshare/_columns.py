"""Which column of a trip file holds what."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from mdpcg._base.options import option
from mdpcg._io.tables.text import listing, plain
from mdpcg._io.writing import StrPath

# For each field, patterns for its plain name, best first. The first is that of the cities' layouts.
FIELDS = {
    "start": ("(tpep|lpep|trip)?pickupdatetime|tripstarttimestamp", "start|starttime|pickuptime"),
    "end": ("(tpep|lpep|trip)?dropoffdatetime|tripendtimestamp", "end|endtime|dropofftime"),
    "duration": ("tripseconds", "triptime", "tripduration"),
    "origin": ("pulocationid|pickup(locationid|communityarea)", "origin"),
    "destination": ("dolocationid|dropoff(locationid|communityarea)", "destination"),
    "start_longitude": ("pickuplongitude", "pickupcentroidlongitude", "startlon"),
    "start_latitude": ("pickuplatitude", "pickupcentroidlatitude", "startlat"),
    "end_longitude": ("dropofflongitude", "dropoffcentroidlongitude", "endlon"),
    "end_latitude": ("dropofflatitude", "dropoffcentroidlatitude", "endlat"),
    "count": ("trips", "tripcount|count"),
}
IDS = ("origin", "destination")
COORDINATES = ("start_longitude", "start_latitude", "end_longitude", "end_latitude")


def is_known(name: str, named: Mapping[str, str]) -> bool:
    patterns = (pattern for choices in FIELDS.values() for pattern in choices)
    return plain(name) in map(plain, named.values()) or any(
        re.fullmatch(pattern, plain(name)) for pattern in patterns
    )


def choose(path: StrPath, names: Sequence[str], named: Mapping[str, str]) -> dict[str, int]:
    """The position of each field that will be used. `named` holds the user's own choices."""
    found = {}
    for field, patterns in FIELDS.items():
        for pattern in [re.escape(plain(named[field]))] if field in named else patterns:
            places = [i for i, name in enumerate(names) if re.fullmatch(pattern, plain(name))]
            places = [i for i in places if names[i] == named.get(field)] or places
            if len(places) > 1:
                raise ValueError(
                    f"{path} has {len(places)} columns that could be the {field}: "
                    f"{listing(names[i] for i in places)}. Choose with {_naming(field)}, or "
                    "remove one."
                )
            if places:
                found[field] = places[0]
                break
        if field in named and field not in found:
            raise ValueError(
                f"{path} has no column {named[field]!r}, which {option('columns=')} gives for the "
                f"{field}. Its columns are {listing(names)}."
            )

    by_id = all(field in found for field in IDS) and not named.keys() & set(COORDINATES)
    by_place = not by_id and any(field in found for field in COORDINATES)
    timing = (
        "duration" if "duration" in found and ("end" not in named or "duration" in named) else "end"
    )
    wanted = ["start", *(COORDINATES if by_place else IDS)]
    wanted += [field for field in (timing, "count") if field in found]
    missing = [field for field in wanted if field not in found]
    if timing not in found and "count" not in found:
        missing.append("end")
    if missing:
        raise ValueError(
            f"{path} has no column for: {', '.join(_HINTS.get(f, f) for f in missing)}. Its "
            f"columns are {listing(names)}. If one has another name, give it with "
            f"{_naming(missing[0])}."
        )
    return {field: found[field] for field in wanted}


def _naming(field: str) -> str:
    return option('columns={"FIELD": NAME}').replace("FIELD", field)


_HINTS = {
    "start": "start (such as pickup_datetime)",
    "end": "end (such as dropoff_datetime, or a duration)",
    "origin": "origin (such as PULocationID, or pickup coordinates)",
    "destination": "destination (such as DOLocationID, or dropoff coordinates)",
}
