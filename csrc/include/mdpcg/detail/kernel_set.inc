// One target's kernels. kernels.hpp includes this once for each, inside its own namespace.

#include "mdpcg/detail/lanes.inc"

#include "mdpcg/detail/link_kernels.inc"

#include "mdpcg/detail/sweep.inc"

#include "mdpcg/detail/mdp_kernels.inc"
#include "mdpcg/detail/system_kernels.inc"

#include "mdpcg/detail/cost_kernels.inc"

inline constexpr Kernels kTable{kName,   bellman,    advantages,  propagate, propagate_best,
                                factor,  sweep_back, sweep_forth, combine,   marginal,
                                segment, bend,       temper,      move,      start_values,
                                redrive, read_flow,  duality_gap};
