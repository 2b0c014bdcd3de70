// What a solve is asked for, and how it ended.
#pragma once

#include <algorithm>
#include <functional>

#include "mdpcg/detail/basics.hpp"

namespace mdpcg {

enum class Status {
    converged,    // the certificate meets the tolerance
    step_limit,   // the steps ran out first
    stalled,      // rounding leaves no more progress to make
    interrupted,  // `Settings::interrupted` said so
    infeasible,   // no flow meets the constraints, and the tolls are the proof
};

struct Settings {
    double tolerance = 1e-8;  // on the gap over `Game::scale`, and on each violation over its size
    double epsilon = 0;       // if positive, an absolute target for the gap in its place
    Index max_steps = 2000;
    std::function<bool()> interrupted;  // polled between sweeps, if set
    Index threads = 1;                  // the most to use; small games use fewer

    double target(double scale) const { return epsilon > 0 ? epsilon : tolerance * scale; }
    bool should_stop() const { return interrupted && interrupted(); }
};

// Whatever the status, the solver's flow conserves mass and the gap is a true bound for it.
struct Outcome {
    Status status = Status::converged;
    double gap = 0;
    Index steps = 0;
    Index inner_steps = 0;
};

// What rounding may hide in a gap whose terms were computed from numbers of this total size.
inline double rounding_allowance(double magnitude) { return 8 * kRounding * magnitude; }

}  // namespace mdpcg
