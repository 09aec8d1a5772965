"""The fields of an unresolved target of which nothing but the place is known."""

_NIL = (
    *("depth", "misfit", "position_uncertainty_m", "depth_uncertainty_m", "moment", "size_m", "angle_deg"),
    *("coherence", "length_m", "polarizability", "polarizability_uncertainty", "gates_s", "shape", "match"),
    *("ferrous", "closest_m"),
)
UNKNOWN = dict.fromkeys(_NIL) | {"priority": 0.9, "passes": 1}
