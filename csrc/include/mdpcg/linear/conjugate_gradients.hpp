// The linear system of a Newton step, solved by preconditioned conjugate gradients.
#pragma once

#include <algorithm>
#include <utility>

#include "mdpcg/base/stop_condition.hpp"
#include "mdpcg/kernels/runner.hpp"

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
// That factor is slow to move all of a stage's prices together, so a coarse correction is added to
// it. Its unknown for stage t lifts the values of all stages up to t, which changes only that
// stage's pairs. Its matrix is therefore diagonal.
//
// A price on a state's mass adds no row: it changes that state's block of D by a matrix of rank 1.
class ConjugateGradients {
  public:
    ConjugateGradients(KernelRunner& runner, Index sides, bool prices_states)
        : runner_(runner),
          side_(runner.network().rows()),
          sides_(sides),
          k_(runner.network(), side_ + detail::padded(sides), prices_states),
          offset_(sides),
          diagonal_(sides),
          stages_(runner.network().horizon()) {}

    // Side row i has the residual usage + offset, and this entry in S.
    void set_side(Index i, double offset, double diagonal) {
        offset_[i] = offset;
        diagonal_[i] = diagonal;
    }

    // Gives a state its first price, which rises by `price_slope` a unit of mass over `supply`.
    void set_state(Index row, double price_slope, double supply) {
        k_.states.price_slope[row] = price_slope;
        k_.states.supply[row] = supply;
    }

    // Gives it a second. The two act as one, but for what they can gain by trading between them.
    void add_to_state(Index row, double price_slope, double supply) {
        double &total = k_.states.price_slope[row], &mean = k_.states.supply[row];
        const double share = price_slope / (total + price_slope), apart = supply - mean;
        ascent_ += total * share * apart * apart;
        mean += share * apart;
        total += price_slope;
    }

    // After a solve: the direction of a side row's price, and of all of a state's prices together.
    double side_change(Index i) const { return k_.direction[side_ + i]; }
    double state_change(Index row) const { return k_.states.change[row]; }
    // Takes out of that the part which falls to one of the state's prices.
    double take_state_change(Index row, double price_slope, double supply) {
        const double mass_over_mean = k_.states.change[row] / k_.states.price_slope[row];
        const double part = price_slope * (k_.states.supply[row] - supply + mass_over_mean);
        k_.states.change[row] -= part;
        return part;
    }

    // Call this before each solve of a game, so that none depends on the last.
    void forget() { last_norm_ = kInfinity; }

    struct Direction {
        double ascent = 0;  // the dual's slope along the direction
        Index steps = 0;
    };

    // Cuts the residual's preconditioned norm by `reduction`, and writes K'dw to
    // `flows.price_step`. Stopping early is safe, since every iterate is a direction of ascent.
    Direction solve(Variables& flows, double reduction, Index most_steps,
                    StopCondition& stop_condition) {
        const Factored first = runner_.run(&Kernels::factor, flows, k_);
        Direction found{std::exchange(ascent_, 0) + first.ascent};
        double norm = first.norm + start_sides(), keep = 0;
        norm += start_stages(reduction * reduction * norm);
        // A residual that has grown is mostly easy, and would hide the hard part that was left.
        const double target = reduction * reduction * std::clamp(last_norm_, 0.01 * norm, norm);
        last_norm_ = norm;
        while (norm > target && found.steps < most_steps && !stop_condition.stop()) {
            double energy = aim_sides_and_stages(keep);
            energy += runner_.run(&Kernels::sweep_backward, flows, k_, keep);
            if (!(energy > 0 && energy < kInfinity)) break;
            const double step = norm / energy, previous = norm;
            norm = runner_.run(&Kernels::sweep_forward, flows, k_, step);
            norm += step_sides_and_stages(step);
            keep = norm / previous;
            found.ascent += step * previous;
            ++found.steps;
        }
        return found;
    }

    // A state with almost no mass asks for a huge rise in its value, which would cut the whole step
    // short. Trims those, if the direction still leads uphill. Returns the dual's slope along it.
    double trim_direction(const Costs& costs, Variables& flows, Smoothing smoothing,
                          double ascent) {
        const double left = ascent - runner_.run(&Kernels::trim_direction, costs, flows, smoothing,
                                                 k_.search.data(), k_.slots.data());
        if (!(left > 0.01 * ascent)) return ascent;
        runner_.run(&Kernels::combine, flows.size(), 1, k_.slots.data(), 1,
                    flows.price_step.data());
        runner_.run(&Kernels::combine, side_, -1, k_.search.data(), 1, k_.direction.data());
        return left;
    }

    // Moves the states' values along the direction.
    void move(Vector& values, double step) {
        const Index width = runner_.network().layout().rows();
        double lifted = 0;
        for (Index stage = detail::length(stages_) - 1; stage >= 0; --stage) {
            lifted += stages_[stage].total;
            for (Index row = stage * width; row < (stage + 1) * width; ++row) {
                values[row] += step * (k_.direction[row] + lifted);
            }
        }
    }

    // Arrays by slot and by row that are free for other work between solves.
    Vector& spare_slots() { return k_.slots; }
    Vector& spare_rows() { return k_.search; }

  private:
    // The factor does part of the coarse correction's work.
    static constexpr double kCoarseWeight = 0.3;

    struct Stage {
        double residual, inverse, total;
    };

    // These return their part of the residual's norm, or of the search direction's energy.

    double start_sides() {
        double norm = 0;
        for (Index i = 0, row = side_; i < sides_; ++i, ++row) {
            k_.pivot[row] += diagonal_[i];
            k_.inverse_pivot[row] = 1 / k_.pivot[row];
            k_.residual[row] = (k_.residual[row] + offset_[i]) * k_.inverse_pivot[row];
            k_.direction[row] = k_.search[row] = 0;
            norm += k_.pivot[row] * k_.residual[row] * k_.residual[row];
        }
        return norm;
    }

    // The stages' residuals round apart from the rows', so they stay out near that level.
    double start_stages(double target) {
        const double mass = runner_.network().mass(), error = 100 * kRounding * mass;
        double norm = 0, noise = 0;
        for (Index t = 0; t < detail::length(stages_); ++t) {
            const double residual = mass - runner_.stage_sum(t, 0),
                         inverse_hessian = runner_.stage_sum(t, 1);
            stages_[t] = {residual, inverse_hessian > 0 ? kCoarseWeight / inverse_hessian : 0, 0};
            k_.lift[t] = 0;
            norm += residual * residual * stages_[t].inverse;
            noise += error * error * stages_[t].inverse;
        }
        if (noise < 0.01 * target) return norm;
        for (Stage& stage : stages_) stage.inverse = 0;
        return 0;
    }

    double aim_sides_and_stages(double keep) {
        double energy = 0;
        for (Index i = 0, row = side_; i < sides_; ++i, ++row) {
            k_.rows[row] = k_.search[row] = k_.residual[row] + keep * k_.search[row];
            energy += diagonal_[i] * k_.search[row] * k_.search[row];
        }
        for (Index t = 0; t < detail::length(stages_); ++t) {
            k_.lift[t] = stages_[t].residual * stages_[t].inverse + keep * k_.lift[t];
        }
        return energy;
    }

    double step_sides_and_stages(double step) {
        double norm = 0;
        for (Index i = 0, row = side_; i < sides_; ++i, ++row) {
            const double image = k_.rows[row] + diagonal_[i] * k_.search[row];
            k_.direction[row] += step * k_.search[row];
            k_.residual[row] -= step * image * k_.inverse_pivot[row];
            norm += k_.pivot[row] * k_.residual[row] * k_.residual[row];
        }
        for (Index t = 0; t < detail::length(stages_); ++t) {
            Stage& stage = stages_[t];
            stage.total += step * k_.lift[t];
            stage.residual -= step * runner_.stage_sum(t, 0);
            norm += stage.residual * stage.residual * stage.inverse;
        }
        return norm;
    }

    KernelRunner& runner_;
    Index side_, sides_;  // the first side row, and their number
    Krylov k_;
    Vector offset_, diagonal_;
    std::vector<Stage> stages_;
    double ascent_ = 0, last_norm_ = kInfinity;
};

}  // namespace mdpcg
