// What the parts of a factorisation cost. The unit of work is about one cycle of an AVX2 core.
#pragma once

#include <algorithm>

#include "mdpcg/base/basics.hpp"

namespace mdpcg::work {

inline constexpr double kMultiplyAdd = 0.18;  // in a dense product, at about 70% of the peak
inline constexpr double kFactorEntry = 3;     // is written once, and read by two or three solves
inline constexpr double kScatter = 1.5;       // one addition to a place that an index names
inline constexpr double kPivot = 150;         // a root, a division and the chains that wait on them
inline constexpr double kFront = 500;         // the short loops of one front, however small
inline constexpr double kHandOver = 0.9;      // an entry that is cleared, and added to its parent
inline constexpr double kElement = 30;        // the short loops of one element

// Of eliminating `pivots` nodes from a front that keeps `rest` more.
inline double of_pivots(double pivots, double rest) {
    const double mean = rest + (pivots - 1) / 2, squares = mean * mean + (pivots * pivots - 1) / 12;
    return pivots * (kMultiplyAdd * squares / 2 + kFactorEntry * mean + kPivot);
}

// Of having a front of one's own, and passing the rest on.
inline double of_hand_over(double rest) {
    return kFront + kHandOver * rest * (rest + 4 * kLanes) / 2;
}

// Of adding an element to a front entry by entry.
inline double of_scattering(double slots, double nodes) {
    return kElement + nodes * (nodes + kLanes) / 2 * (kScatter + 2 * kMultiplyAdd * slots);
}

// Of adding it by a dense product over all of a front's rows.
inline double of_multiplying(double slots, double rows) {
    return kElement + slots * (rows + kLanes) * (kMultiplyAdd * (rows + kLanes) / 2 + kScatter);
}

}  // namespace mdpcg::work
