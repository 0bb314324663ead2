"""What the functions of a program's calls may do that a solver could step over."""

from typing import NamedTuple

from odecheck.models.stan.calls import Call
from odecheck.models.stan.marks import ALL, TIME, USUAL, Reader, Site
from odecheck.models.stan.syntax import Unreadable
from odecheck.models.stan.tokens import Tokens


class Switches(NamedTuple):
    sites: list[Site]
    levels: tuple[int, ...]  # of watching, that each add something
    timed: bool  # some function varies smoothly with time
    unread: list[str]  # the places of what could switch, but cannot be watched

    @property
    def possible(self) -> bool:
        return self.timed or bool(self.levels or self.unread)

    @property
    def instants(self) -> list[Site]:
        """Tests of the time for equality."""
        return [site for site in self.sites if site.kind == "instant" and site.varies & TIME]

    def where(self, *kinds: str, varies: int = TIME) -> list[str]:
        return list(dict.fromkeys(s.place for s in self.sites if s.kind in kinds and s.varies & varies))


def find_switches(tokens: Tokens, calls: list[Call]) -> Switches:
    readers = {level: Reader(tokens, level) for level in (USUAL, ALL)}
    unread, marked = [], set()
    distinct = {(c.before[0], c.form.kind, len(c.passed)): c for c in calls if c.form.kind != "root"}
    for call in distinct.values():
        try:
            marked |= {level for level, reader in readers.items() if reader.marker(call)}
        except (Unreadable, RecursionError):
            unread.append(call.name.place)
    usual, everything = ("".join(reader.sources) for reader in readers.values())
    levels = tuple(sorted(marked - {ALL} if everything == usual else marked))
    sites = readers[ALL].sites
    unread += [site.place for site in sites if site.kind == "unread" and site.varies & TIME]
    return Switches(sites, levels, readers[ALL].timed, list(dict.fromkeys(unread)))
