"""Where the names of earlier releases now live."""

from sccm.compat.forwarding import Forwarding

# Modules that moved down into a folder, and kept their names.
_FOLDERS = {
    "sccm.base": "errors files machine progress spec tables",
    "sccm.runtime.reading": "decoding gpano panorama reader",
    "sccm.runtime.matching": "correspondence refining sampling search stages views",
    "sccm.runtime.writing": "pointcloud report result",
    "sccm.sfm.reading": "corrections duplicates ego_masks features fixes gps_tracks image_files images "
    "inputs links masks mp4 picture_names plan_edits scripts tour_formats video",
    "sccm.sfm.pairing": "cluster pair_cache pair_matching pairs retrieval scheduler tasks",
    "sccm.sfm.registering": "components cycle_consistency edges merges registration shading",
    "sccm.sfm.adjusting": "alignment bundle_adjustment database drift frames gps_joins gravity groups "
    "models tracks",
    "sccm.sfm.rooms": "layouts room_merging room_pairs stair_joins storeys",
    "sccm.sfm.results": "index outcomes output_folder project report saving",
}
_BACKENDS = "cuda onnx_runtime openvino openvino_int8 openvino_rewrites tensorrt"
_ON_THE_HOST = "guide line_search patches stereo"
_MODULES = {
    "model.network": "model.presets",
    "export.hollowing": "export.stripping",
    "geometry.nearness": "geometry.inverse_depth",
    **{f"geometry.{name}": f"compat.{name}" for name in ("floor", "layer", "window")},
    "runtime.backends": "backends",
    **{f"runtime.backends.{name}": f"backends.{name}" for name in _BACKENDS.split()},
    "runtime.exports": "backends.exports",
    "runtime.parallel": "base.parallel",
    "geometry.shading": "sfm.registering.shading",
    "geometry.signals": "base.signals",
    "geometry.static_regions": "runtime.matching.static_regions",
    "geometry.stillness": "runtime.matching.static_regions",
    **{f"geometry.{name}": f"runtime.host.{name}" for name in _ON_THE_HOST.split()},
    "runtime.abreast": "base.parallel",
    "runtime.collection": "sfm",
    "runtime.collection.adjusting": "sfm.adjusting.bundle_adjustment",
    "runtime.collection.catalogue": "sfm.reading.image_files",
    "runtime.collection.cluster": "sfm.pairing.cluster",
    "runtime.collection.copies": "sfm.reading.duplicates",
    "runtime.collection.crew": "sfm.workers",
    "runtime.collection.groups": "sfm.registering.components",
    "runtime.collection.joins": "sfm.registering.merges",
    "runtime.collection.linking": "sfm.pairing.pair_matching",
    "runtime.collection.mapping": "sfm.adjusting.database",
    "runtime.collection.masks": "sfm.reading.masks",
    "runtime.collection.outputs": "compat.outputs",
    "runtime.collection.pairing": "sfm.pairing.pairs",
    "runtime.collection.placing": "sfm.registering.registration",
    "runtime.collection.records": "sfm.reading.features",
    "runtime.collection.report": "sfm.results.report",
    "runtime.collection.rigs": "sfm.reading.ego_masks",
    "runtime.collection.shelf": "sfm.reading.images",
    "runtime.collection.standing": "sfm.registering.cycle_consistency",
    "runtime.collection.store": "compat.store",
    "runtime.collection.surveying": "sfm.pairing.scheduler",
    "runtime.collection.ties": "sfm.registering.edges",
    "runtime.collection.tracks": "sfm.adjusting.tracks",
    "runtime.collection.video": "sfm.reading.video",
    "runtime.matching.fixed": "runtime.matching.ego_mask",
    "runtime.matching.sightings": "runtime.matching.coarse_pass",
    "runtime.matching.witnesses": "runtime.matching.weighted_matches",
    "runtime.products": "products",
    "runtime.products.cloud": "products.depth.cloud",
    "runtime.products.depths": "products.depth.maps",
    "runtime.products.faces": "products.faces",
    "runtime.products.making": "compat.writers",
    "runtime.products.pinhole": "products.pinhole",
    "runtime.products.plan": "products.plan.top_view",
    "runtime.products.site": "sfm.reconstruction",
    "runtime.products.stereo": "products.depth.stereo",
    "runtime.products.tour": "products.tour.site",
    "runtime.products.world": "sfm.adjusting.alignment",
}
MOVED = {f"sccm.{old}": f"sccm.{new}" for old, new in _MODULES.items()} | {
    f"{folder.rpartition('.')[0]}.{name}": f"{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names.split()
}


def _in(module: str, names: str) -> str:
    return "".join(f" {name}=sccm.{module}:" for name in names.split())


# In a module, old or living: the names that it has lost, as old=new, or old=other.module: for the same name there.
NAMES = {
    "sccm.export.compatibility": "MAX_RANK=sccm.compat.operators: OPERATORS=sccm.compat.operators:",
    "sccm.geometry.nearness": "nearness_of=inverse_depth_of",
    "sccm.geometry.stillness": "Stillness=StaticRegions find_stillness=find_static_regions",
    "sccm.products.plan.floors": _in("sfm.rooms.storeys", "STOREY_APART")
    + _in("products.plan.names", "default_name")
    + _in("products.plan.reshaping", "CORNER_REACH"),
    "sccm.products.plan.sheets": _in("products.plan.symbols", "FLOOR GLASS WIDEST_LEAF"),
    "sccm.sfm.adjusting.gravity": _in("compat.names", "EDGES_LEAD"),
    "sccm.sfm.reading.corrections": _in("sfm.reading.plan_edits", "Coordinate"),
    "sccm.sfm.rooms.room_merging": _in("compat.names", "STOREY"),
    "sccm.reconstruction": "SHOWN_ALIKE=sccm.sfm.results.report: Worker=sccm.compat.names: "
    "CONFIDENT=sccm.sfm.results.outcomes:",
    "sccm.runtime.abreast": "is_abreast=is_in_parallel",
    "sccm.backends.openvino": "MIN_SIDE=sccm.backends.openvino_rewrites: "
    "MOST_STREAMS=sccm.base.parallel:MOST_AT_ONCE",
    "sccm.runtime.collection.catalogue": "Entry=ImageFile",
    "sccm.runtime.collection.cluster": "link_on_cluster=match_on_cluster",
    "sccm.runtime.collection.crew": "Crew=WorkerPool MOST_WORKERS=MOST_AT_ONCE",
    "sccm.runtime.collection.groups": "Group=Component",
    "sccm.runtime.collection.joins": "Join=Merge",
    "sccm.runtime.collection.linking": "Record=PackedFeatures Landings=Transfers Link=TwoViewGeometry "
    "NO_LINK=NO_GEOMETRY nearness_maps=inverse_depth_maps Views=ViewCache "
    "Linker=PairMatcher",
    "sccm.runtime.collection.mapping": "map_database=sccm.compat.mapping: REPROJECTION_DEGREES=sccm.compat.mapping:",
    "sccm.runtime.collection.placing": "Placement=Registration place=register",
    "sccm.runtime.collection.records": "Summary=Features unpack_summary=unpack_features",
    "sccm.runtime.collection.rigs": "Fixtures=EgoMasks find_fixtures=find_ego_masks",
    "sccm.runtime.collection.shelf": "Shelf=ImageSet read_shelf=read_images",
    "sccm.runtime.collection.standing": "MOST_WITNESSES=MOST_COMPARED standings=edge_weights",
    "sccm.runtime.collection.store": "OUTPUTS=sccm.sfm.results.output_folder:",
    "sccm.runtime.collection.surveying": "LOOKS_A_VIEW=RETRIES_A_VIEW Survey=PairScheduler",
    "sccm.runtime.collection.ties": "Tie=Edge",
    "sccm.runtime.collection.tracks": "Linked=MatchedPair MOST_A_LINK=MOST_A_PAIR",
    "sccm.geometry.guide": "CHANNELS=sccm.base.spec:GUIDE_CHANNELS",
    "sccm.geometry.patches": _in("compat.matching", "CHUNK sharpen")
    + _in("geometry.warp", "SHAPE_DEGREES slopes_of"),
    "sccm.geometry.planes": _in("compat.matching", "triangulate"),
    "sccm.runtime.matching.confidence": "Judge=sccm.base.fitted:ConfidenceModel "
    "shipped_judge=sccm.compat.matching:shipped_confidence"
    + _in("base.fitted", "VERSION ConfidenceModel")
    + _in("compat.matching", "SHIPPED shipped_confidence"),
    "sccm.runtime.matching.correspondence": _in("runtime.matching.confidence", "EVEN_SUPPORT EVEN_CONFIDENCE")
    + _in("runtime.matching.posing", "POSE_MATCHES")
    + _in("runtime.matching.wide_baseline.second_opinion", "IN_DOUBT verified_step"),
    "sccm.runtime.matching.posing": _in("compat.matching", "final_pose"),
    "sccm.runtime.matching.refining": _in("base.spec", "HOLD_DEGREES")
    + _in("runtime.matching.restart", "RESTART_DOUBT")
    + _in("compat.matching", "FOR_THE_POSE FOR_THE_REST MAGNIFIED FLOOR_DOUBT refine"),
    "sccm.runtime.matching.stages": _in("runtime.host.aligning", "align_tile")
    + _in("compat.matching", "align"),
    "sccm.runtime.matching.wide_baseline.proposals": _in("compat.matching", "STEP_MODEL"),
    "sccm.runtime.matching.wide_baseline.upright": _in("compat.matching", "UPRIGHT_MODEL"),
    "sccm.runtime.matching.wide_baseline.verification": _in("compat.matching", "POSE_MODEL pose_model"),
    "sccm.server.answering": _in("compat.answering", "answer"),
    "sccm.runtime.pipeline": _in("runtime.matching.confidence", "EVEN_SUPPORT")
    + _in("runtime.matching.posing", "POSE_MATCHES"),
    "sccm.runtime.matching.focal": "TRIED=sccm.runtime.matching.focal_fit:",
    "sccm.runtime.matching.fixed": "Suspects=EgoCandidates",
    "sccm.runtime.matching.search": "Attempt=Hypothesis known_looks=guided_passes Inquiry=HypothesisSearch"
    + _in("compat.matching", "RIVALS attempt near_field")
    + _in("runtime.matching.coarse_pass", "masked"),
    "sccm.runtime.matching.sightings": "Sighting=CoarsePass sight=run_coarse_pass",
    "sccm.runtime.matching.witnesses": "WITNESSES=MOST_MATCHES Witnesses=WeightedMatches Contrary=UnmatchedShares "
    "testify=draw_matches",
    "sccm.runtime.products.cloud": "read_nearness=read_inverse_depth",
    "sccm.runtime.products.depths": "Depths=DepthMaps",
    "sccm.runtime.products.faces": "Ledger=FaceCache",
    "sccm.runtime.products.plan": "FONTS=sccm.products.plan.shapes:",
    "sccm.runtime.products.site": "Site=Reconstruction",
    "sccm.runtime.products.tour": "write_tour=sccm.compat.writers: CANDIDATES=sccm.products.tour.steps: "
    "BEAM_DEGREES=sccm.products.tour.steps: BLOCKED=sccm.products.tour.steps: "
    "APART_DEGREES=sccm.products.tour.steps:",
    "sccm.runtime.products.world": "FLOOR_VIEWS=sccm.compat.alignment: upright=sccm.compat.alignment: "
    "by_camera_height=sccm.compat.alignment:",
    "sccm.sfm.results.outcomes": _in("compat.view_graph", "build_graph note_pairs"),
    "sccm.sfm.rooms.room_pairs": _in("compat.view_graph", "find_candidates"),
    "sccm.sfm.workers": "MOST_WORKERS=MOST_AT_ONCE",
    "sccm.trainer.augment": "add_operator=sccm.compat.training: mask_sky=sccm.compat.training: "
    "add_accidents=sccm.compat.training: add_tripod=sccm.compat.training:",
    "sccm.trainer.objectives.aligning": "choose_windows=sccm.compat.aligner_starts: "
    "planar_start=sccm.compat.aligner_starts: choose_starts=sccm.compat.aligner_starts: "
    "Lens=sccm.compat.aligner_starts: GUIDED_SHARE=sccm.trainer.objectives.windows: "
    "POSE_ERRORS=sccm.trainer.objectives.windows: POSE_ERROR_SHARES=sccm.trainer.objectives.windows:",
    "sccm.trainer.objectives.base": "targets=sccm.compat.aligner_starts:",
    "sccm.trainer.objectives.framing": "prepare=sccm.compat.training:prepare_compact",
    "sccm.trainer.objectives.paper": "prepare=sccm.compat.training:prepare_paper",
    "sccm.trainer.stripes": "Layers=sccm.compat.training: add_stripes=sccm.compat.training:",
}
# In a living module's classes and functions: the old names of attributes and keyword arguments.
# A property that became a method is old=new(), and a method that left its class is old=module:function,
# or old=module:function() if it was a property.
MEMBERS = {
    "sccm.compat.alignment": {
        "upright": "site=reconstruction",
        "by_camera_height": "site=reconstruction crew=pool",
    },
    "sccm.compat.mapping": {"map_database": "images=features"},
    "sccm.geometry.fusion": {
        "Depth": "nearness=inverse_depth",
        "seen_from": "nearness=inverse_depth",
        "denial": "nearness=inverse_depth",
    },
    "sccm.geometry.inverse_depth": {"height_of": "nearness=inverse_depth"},
    "sccm.geometry.warp": {"Warp": _in("compat.matching", "unturned")},
    "sccm.sfm.registering.shading": {"shading_difference": "nearness=inverse_depth"},
    "sccm.products.depth.cloud": {
        "depth_path": "site=reconstruction",
        "read_inverse_depth": "site=reconstruction",
        "write_depths": "site=reconstruction crew=pool",
        "write_cloud": "site=reconstruction crew=pool",
    },
    "sccm.products.depth.maps": {"DepthMaps.__init__": "site=reconstruction"},
    "sccm.products.depth.stereo": {
        "choose_neighbours": "site=reconstruction",
        "motion_between": "site=reconstruction",
        "match_neighbours": "site=reconstruction crew=pool",
        "read_warps": "site=reconstruction",
    },
    "sccm.products.faces": {"stems_of": "site=reconstruction", "FaceCache.__init__": "site=reconstruction"},
    "sccm.products.pinhole": {"write_pinhole": "site=reconstruction crew=pool"},
    "sccm.products.plan.top_view": {"ground": "site=reconstruction", "annotated": "site=reconstruction"},
    "sccm.products.tour.steps": {"choose_steps": "site=reconstruction"},
    "sccm.runtime.matching.coarse_pass": {
        "CoarsePass": "aligned=align() testimony=align_forward() testimony_back=align_backward() "
        "heard=aligned_matches()"
    },
    "sccm.runtime.matching.evidence": {"weigh": "looks=passes"},
    "sccm.runtime.matching.refining": {"merged": "looks=passes"},
    "sccm.runtime.matching.search": {
        "Hypothesis": "hunch=runner_up sightings=passes",
        "HypothesisSearch": "looks=passes pursue=explore",
    },
    "sccm.runtime.matching.views": {
        "View": "symmetry=measure_symmetry() line_grey=sccm.compat.matching:line_grey()"
        + _in("compat.matching", "measure_symmetry through")
    },
    "sccm.runtime.matching.weighted_matches": {
        "UnmatchedShares": "betrayed=despite_coarse",
        "draw_matches": "promised=coarse_certainty",
    },
    "sccm.sfm.adjusting.alignment": {"by_gps": "site=reconstruction"},
    "sccm.sfm.adjusting.bundle_adjustment": {"adjusted_model": "images=features links=geometries"},
    "sccm.sfm.pairing.cluster": {
        "Worker": "link=match",
        "Worker.__init__": "fixtures=ego_masks",
        "match_on_cluster": "fixtures=ego_masks",
    },
    "sccm.sfm.registering.components": {
        "Component": "ties=edges nearness=inverse_depth hold=add_edge relaxed=averaged_poses "
        "paths_from=sccm.compat.names:paths_from",
        "Component.baseline": "tie=edge",
        "Component.add_edge": "tie=edge",
        "Component.length_by_depth": "tie=edge",
        "Component.length_by_floor": "tie=edge",
    },
    "sccm.sfm.registering.cycle_consistency": {"edge_weights": "ties=edges"},
    "sccm.sfm.adjusting.database": {"write_database": "images=features links=geometries"},
    "sccm.sfm.registering.edges": {
        "Edge": "with_second_look=with_reverse_match nearness=inverse_depth",
        "Edge.of": "link=geometry images=features",
    },
    "sccm.sfm.reading.features": {"unpack_features": "record=packed", "unpack_panorama": "record=packed"},
    "sccm.sfm.reading.image_files": {"ImageFile": "key=sccm.compat.migration:key_by_time"},
    "sccm.sfm.reading.images": {
        "ImageSet": "entries=files images=features fixtures=ego_masks record=packed store=workspace",
        "read_images": "entries=files crew=pool store=workspace",
    },
    "sccm.sfm.registering.merges": {
        "Merge": "host=fixed guest=moving tie=edge backers=inliers",
        "Merge.ends": "tie=edge",
        "Merge.fits": "tie=edge",
        "propose": "host=fixed guest=moving tie=edge",
    },
    "sccm.sfm.pairing.pair_matching": {
        "TwoViewGeometry": "landings=transfers nearness=inverse_depth",
        "ViewCache.__init__": "fixtures=ego_masks",
        "PairMatcher": "link=match",
        "PairMatcher.__init__": "fixtures=ego_masks",
    },
    "sccm.sfm.pairing.pairs": {
        "by_gps": "images=features",
        "by_retrieval": "images=features",
        "opening": "images=features",
        "choose": "images=features",
    },
    "sccm.sfm.reconstruction": {"Reconstruction": "shelf=images links=edges"},
    "sccm.sfm.registering.registration": {
        "Registration": "groups=components ties=edges",
        "register": "ties=edges",
    },
    "sccm.sfm.pairing.retrieval": {"descriptors_of": "images=features"},
    "sccm.sfm.pairing.scheduler": {
        "PairScheduler": "looks=graph.attempts attempts=graph.attempts ties=graph.edges edges=graph.edges "
        "pairs=graph.tried",
        "PairScheduler.__init__": "images=features link_all=match_all",
    },
    "sccm.sfm.adjusting.tracks": {"refine_tracks": "images=features links=geometries"},
    "sccm.trainer.augment": {
        "Shot": "mirrored=sccm.compat.training:mirrored rolled=sccm.compat.training:rolled"
    },
    "sccm.trainer.loop": {"Run": "accumulate=sccm.compat.training:accumulate"},
    "sccm.trainer.objectives.base": {"Objective": "prepare=sccm.compat.training:prepare_for"},
}


class Forwarder(Forwarding):
    def __init__(self) -> None:
        super().__init__(MOVED, NAMES, MEMBERS)
