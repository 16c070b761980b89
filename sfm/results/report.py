"""What a reconstruction found, for programs and in words."""

from collections import defaultdict
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from sccm.base.files import read_stamped, stamp, write_json
from sccm.base.progress import printable
from sccm.sfm.reading.image_files import natural
from sccm.sfm.view_graph import ViewGraph

SHOWN_ALIKE = 10
_UNITS = {
    "none": "It has no scale. Give --camera-height for metres.",
    "camera_height": "It is in metres, by the camera's height.",
    "known_length": "It is in metres, by the known length.",
    "gps": "It is in metres, by GPS.",
}


def some(items: list[str]) -> str:
    return ", ".join(items[:SHOWN_ALIKE]) + f" and {len(items) - SHOWN_ALIKE} more" * (
        len(items) > SHOWN_ALIKE
    )


@dataclass
class Report:
    images: int = 0
    pairs: int = 0
    new_pairs: int = 0  # matched in this run; the rest came from the cache
    verified_pairs: int = 0
    groups: list[list[str]] = field(default_factory=list)  # the names in sparse/0, sparse/1 and so on
    mean_track_lengths: list[float] = field(default_factory=list)
    unregistered: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # files, with the reason
    without_mask: list[str] = field(default_factory=list)  # empty if no picture has one
    same_spot_pairs: int = 0  # of the verified ones
    contested: dict[str, list[str]] = field(default_factory=dict)  # with the views that disagree on each
    sole_links: list[list[str]] = field(default_factory=list)  # pairs without which a group falls apart
    overruled_pairs: list[list[str]] = field(default_factory=list)  # confident, and denied by the others
    doubtful_pairs: int = 0  # with a pose that was not believed
    fixed_share: float = 0.0  # of the sphere, left out as fixed to the camera
    scales: list[str] = field(default_factory=list)  # for each group: none, camera_height or gps
    origins: list[list[float] | None] = field(default_factory=list)  # its latitude and longitude
    camera_height: float | None = None
    notes: list[str] = field(default_factory=list)
    backend: str = ""
    pair_states: list[dict[str, str]] = field(default_factory=list)  # a, b, origin, state and reason
    probable_joins: list[list[str]] = field(default_factory=list)  # pairs that were joined without proof
    unverified_joins: list[list[str]] = field(default_factory=list)  # placed by the user's link alone
    same_spot_views: int = 0  # the most that stand on one spot, and are matched with no other
    written: list[str] = field(default_factory=list)  # the files and folders of the output
    left_out: dict[str, list[str]] = field(default_factory=dict)  # for each product, the views that it lacks
    previous: str | None = None  # the folder that keeps the result which this one replaced
    edited: str | None = None  # the folder that keeps files which had been changed since they were written
    is_unchanged: bool = False  # nothing was new, so nothing was written
    # The nearest views of parts that GPS alone joins.
    gps_joins: list[list[str]] = field(default_factory=list)
    far_fixes: list[str] = field(default_factory=list)  # pictures whose GPS fixes were too far off to count
    # Given bearings that the result contradicts.
    overruled_links: list[list[str]] = field(default_factory=list)

    def note_graph(self, graph: ViewGraph) -> None:
        parts = "a", "b", "origin", "state", "reason"
        self.pair_states = [{part: getattr(edge, part) for part in parts} for edge in graph.edges]
        self.probable_joins, self.unverified_joins, self.gps_joins = (
            [[edge.a, edge.b] for edge in graph.edges if (edge.state, edge.origin == "gps") == kind]
            for kind in (("probable", False), ("unverified", False), ("unverified", True))
        )

    def write(self, path: Path) -> None:
        write_json(path, stamp("report", 1) | asdict(self))

    @staticmethod
    def read(path: Path) -> "Report":
        stored = read_stamped(path, "report", 1)
        return Report(**{part.name: stored[part.name] for part in fields(Report) if part.name in stored})

    def _advice(self) -> str:
        if not self.verified_pairs and self.doubtful_pairs:
            return "Those that overlap share too little, or look like other places. Take more between them."
        if not self.verified_pairs:
            all_tried = self.pairs == self.images * (self.images - 1) // 2
            return "No two of them were found to overlap. Take them closer together" + (
                "." if all_tried else ", or try --pairs all."
            )
        if self.same_spot_pairs == self.verified_pairs and 0 < self.same_spot_views < self.images:
            return "Only pictures from one spot were found to overlap. Take more between the spots, closer together."
        if self.same_spot_pairs == self.verified_pairs:
            return "Those that overlap were taken from one spot. Move the camera between them."
        return "The pairs share too few points, or are too close together for what they show."

    def about_files(self) -> list[str]:
        lines, alike = [], defaultdict[tuple[str, str], list[str]](list)
        for name in sorted(self.skipped, key=natural):
            alike[Path(name).suffix.lower(), self.skipped[name]].append(name)
        for (_, reason), files in alike.items():  # a sidecar for each picture must not bury the rest
            lines += [f"Skipped {name}: {reason}" for name in files[:SHOWN_ALIKE]]
            if len(files) > SHOWN_ALIKE:
                lines.append(f"  and {len(files) - SHOWN_ALIKE} more like it")
        if self.without_mask:
            lines.append(f"{len(self.without_mask)} panoramas have no mask: {some(self.without_mask)}")
        if self.fixed_share:
            lines.append(f"{self.fixed_share:.0%} of the sphere is fixed to the camera, and was left out.")
        return lines

    def _about_doubts(self) -> list[str]:
        lines = [
            f"Contested, so not placed: {name}. Its matches with {some(self.contested[name])} disagree."
            if name in self.contested
            else f"In no group: {name}"
            for name in self.unregistered
        ]
        if self.sole_links:
            lines.append(f"Held by one link alone: {some([' - '.join(pair) for pair in self.sole_links])}")
        for label, pairs in (
            ("Probably joined, so check the plan", self.probable_joins),
            ("Placed by a given link alone", self.unverified_joins),
            ("Joined by GPS alone", self.gps_joins),
        ):
            lines += [f"{label}: {some([' - '.join(pair) for pair in pairs])}"] if pairs else []
        if self.far_fixes:
            lines.append(
                f"{len(self.far_fixes)} GPS fixes are far off, and were ignored: {some(self.far_fixes)}"
            )
        if self.overruled_pairs:
            lines.append(
                f"Warning: {len(self.overruled_pairs)} confident pairs were overruled, so places here look alike. "
                "Check the plan for rooms laid over each other."
            )
        return lines

    def _about_outputs(self) -> list[str]:
        lines = [f"Not in {product}: {some(names)}" for product, names in self.left_out.items()]
        if self.previous:
            lines.append(
                f"The result that was here had views which this one lacks, or is of an earlier release. "
                f"It is kept in {self.previous}."
            )
        if self.edited:
            lines.append(f"Files that had been changed since the last run are kept in {self.edited}.")
        if self.written:
            lines.append(f"Wrote {', '.join(self.written)}")
        return lines + ["Nothing has changed since the last run."] * self.is_unchanged

    def describe(self) -> str:
        lines = self.about_files() + self._about_doubts() + self.notes
        lines.append(
            f"{self.images} panoramas; {self.verified_pairs} of {self.pairs} pairs verified, {self.new_pairs} matched now"
            + f" by the {self.backend}" * bool(self.backend)
        )
        for number, (names, length) in enumerate(zip(self.groups, self.mean_track_lengths, strict=True)):
            unit = f". {_UNITS[self.scales[number]]}" if self.scales else ""
            lines.append(f"sparse/{number}: {len(names)} panoramas, mean track length {length:.1f}{unit}")
        lines += self._about_outputs()
        if len(self.groups) + len(self.unregistered) > 1 and self.groups:
            lines.append("To join what is apart, say where the doors lead with --links.")
        if self.unregistered and not self.groups:
            lines.append(f"No model could be built. {self._advice()}")
        return "\n".join(map(printable, lines))
