// One target's kernels. dispatch.hpp includes this once for each, inside its own namespace.

#include "mdpcg/kernels/lanes.inc"

#include "mdpcg/kernels/link_kernels.inc"

#include "mdpcg/kernels/sweep.inc"

#include "mdpcg/kernels/mdp_kernels.inc"
#include "mdpcg/kernels/system_kernels.inc"

#include "mdpcg/kernels/cost_kernels.inc"

inline constexpr Kernels kTable{kName,          bellman,    advantages,     propagate,
                                propagate_best, factor,     sweep_backward, sweep_forward,
                                combine,        marginal,   segment,        slope_loss,
                                trim_direction, move,       start_values,   recompute_net_prices,
                                read_flow,      duality_gap};
