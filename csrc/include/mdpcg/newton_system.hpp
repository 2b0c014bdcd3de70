// The linear system of a Newton step, solved by preconditioned conjugate gradients.
#pragma once

#include <algorithm>

#include "mdpcg/kernel_table.hpp"
#include "mdpcg/outcome.hpp"

namespace mdpcg {

// Solves (K D K' + S) dw = h - K x. A slot's column of K holds 1 in its own state's row, and minus
// its links in later rows. S is diagonal, on the side rows.
//
// The preconditioner is (Pi + L) Pi^-1 (Pi + L'): incomplete Cholesky in time order, where L holds
// the entries between each state and the rows it links to, and fill is kept on the diagonal Pi
// alone. L is never stored. Back-substitution yields K'p as it goes, and the product with K shares
// the forward substitution's pass (Eisenstat's trick). So a whole iteration is one backward sweep
// and one forward sweep, like a step of dynamic programming and a propagation.
//
// A price on a state's mass adds no row: it changes that state's block of D by a matrix of rank 1.
class NewtonSystem {
  public:
    NewtonSystem(const Kernels& kernels, const Graph& graph, bool prices_states)
        : kernels_(kernels),
          graph_(graph),
          side_(graph.network.rows()),
          pivot_(graph.rows()),
          residual_(graph.rows()),
          search_(graph.rows()),
          rows_(graph.rows()),
          direction_(graph.rows()),
          slots_(graph.network.slots()),
          sides_(graph.rows() - side_),
          states_(prices_states ? side_ : 0) {}

    // Fill these before `factor`.
    SideTerms& sides() { return sides_; }
    StateTerms& states() { return states_; }

    void factor(Variables& flows) {
        first_ascent_ =
            kernels_.factor(graph_, flows, states_, pivot_.data(), residual_.data(), slots_.data());
        for (Index i = 0; i < graph_.side->count; ++i) {
            pivot_[side_ + i] += sides_.diagonal[i];
            residual_[side_ + i] = (residual_[side_ + i] + sides_.offset[i]) / pivot_[side_ + i];
        }
        norm_ = kernels_.weighted_squares(graph_.rows(), pivot_.data(), residual_.data());
    }

    struct Progress {
        double ascent = 0;  // the dual's slope along the direction
        Index steps = 0;
    };

    // Cuts the residual's preconditioned norm by `reduction`, and writes K'dw to `flows.change`.
    // Stopping early is safe, since every iterate is a direction of ascent.
    Progress solve(Variables& flows, double reduction, Index most_steps, const Settings& settings) {
        const Index rows = graph_.rows(), sides = rows - side_;
        const double target = reduction * reduction * norm_;
        std::fill(direction_.begin(), direction_.end(), 0.0);
        search_ = residual_;
        Progress progress{first_ascent_};
        while (norm_ > target && progress.steps < most_steps && !settings.should_stop()) {
            std::copy_n(search_.data() + side_, sides, rows_.data() + side_);
            const double energy =
                kernels_.sweep_back(graph_, flows.give.data(), states_, pivot_.data(),
                                    search_.data(), rows_.data(), slots_.data()) +
                kernels_.weighted_squares(sides, sides_.diagonal.data(), rows_.data() + side_);
            if (!(energy > 0 && energy < kInfinity)) break;
            const double step = norm_ / energy, previous = norm_;
            kernels_.combine(rows, step, rows_.data(), 1, direction_.data());
            norm_ = kernels_.sweep_forth(graph_, flows.give.data(), states_, pivot_.data(), step,
                                         slots_.data(), flows.change.data(), rows_.data(),
                                         residual_.data());
            norm_ += update_side_residual(step);
            kernels_.combine(rows, 1, residual_.data(), norm_ / previous, search_.data());
            progress.ascent += step * previous;
            ++progress.steps;
        }
        return progress;
    }

    const Vector& direction() const { return direction_; }

    // Arrays by slot and by row that are free for other work between solves.
    Vector& spare_slots() { return slots_; }
    Vector& spare_rows() { return rows_; }

  private:
    double update_side_residual(double step) {
        double norm = 0;
        for (Index i = 0, row = side_; i < graph_.side->count; ++i, ++row) {
            residual_[row] -= step * (rows_[row] + sides_.diagonal[i] * search_[row]) / pivot_[row];
            norm += pivot_[row] * residual_[row] * residual_[row];
        }
        return norm;
    }

    const Kernels& kernels_;
    Graph graph_;
    Index side_;  // the first side row
    Vector pivot_, residual_, search_, rows_, direction_, slots_;
    SideTerms sides_;
    StateTerms states_;
    double norm_ = 0, first_ascent_ = 0;
};

}  // namespace mdpcg
