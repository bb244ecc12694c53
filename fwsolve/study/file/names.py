"""What injections are called in figures, forecasts and sweeps."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from difflib import get_close_matches

from fwsolve.errors import InputError
from fwsolve.reading.csv_file import column_key
from fwsolve.reading.origin import suggestion
from fwsolve.study.file.schema import Injection

_NEAR_MISS = 0.75  # difflib's similarity: "Nroth" has 0.8 with "North", and "South" 0.6


class Names:
    """An injection answers to its name, and to "13" or "bus 13" if it is alone at that bus."""

    def __init__(self, injections: Sequence[Injection]) -> None:
        self.shown: list[str] = []
        self._by_name: dict[str, int] = {}
        self._by_bus: defaultdict[str, list[int]] = defaultdict(list)
        at_bus = Counter(injection.bus for injection in injections)
        for position, injection in enumerate(injections):
            neighbours = self._by_bus[str(injection.bus)]
            neighbours.append(position)
            suffix = f"#{len(neighbours)}" if at_bus[injection.bus] > 1 else ""
            name = injection.name or f"bus {injection.bus}{suffix}"
            if self._by_name.setdefault(column_key(name), position) != position:
                raise injection.error(f"another injection is also called {name!r}.", "name")
            self.shown.append(name)

    def has(self, name: str) -> bool:
        key = column_key(name)
        return key in self._by_name or key.removeprefix("bus").lstrip("_") in self._by_bus

    def near_miss(self, name: str, besides: Collection[int]) -> str | None:
        """The injection, apart from those at the positions `besides`, that `name` nearly names."""
        key = column_key(name)
        others = {known: self.shown[i] for known, i in self._by_name.items() if i not in besides}
        close = get_close_matches(key[:80], others, n=1, cutoff=_NEAR_MISS)
        close += [known for known in others if f"_{known}_" in f"_{key}_"]  # as in "North MW"
        return others[close[0]] if close else None

    def find(self, name: str) -> int:
        """The position in the study of the injection called `name`."""
        key = column_key(name)
        found = set(self._by_bus.get(key.removeprefix("bus").lstrip("_"), ()))
        if key in self._by_name:
            found.add(self._by_name[key])
        if len(found) > 1:
            meant = " or ".join(self.shown[position] for position in sorted(found))
            raise InputError(f"{name!r:.60} could mean {meant}. Use a name that tells them apart.")
        if not found:
            raise InputError(f"no injection is called {name!r:.60}. {suggestion(name, self.shown)}")
        return found.pop()
