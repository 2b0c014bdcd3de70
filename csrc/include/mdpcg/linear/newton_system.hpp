// The linear system that every step solves, and the interface of its solvers.
#pragma once

#include "mdpcg/base/stop_condition.hpp"
#include "mdpcg/model/slot_rows.hpp"

namespace mdpcg {

// How flows answer to a step in their prices: x + D * price_step. All three are by slot.
struct LinearResponse {
    const Vector& amount;           // x
    const Vector& inverse_hessian;  // D
    Vector& price_step;             // K'dw less the state's own step, which a solver writes
};

// (K D K' + S) dw = h - K x. A slot's column of K holds 1 in its own state's row, and minus its
// links in later rows. S is diagonal, on the side rows.
//
// A price on a state's mass adds no row: it changes that state's block of D by a matrix of rank 1.
struct NewtonSystem {
    Index first_side;
    Vector offset, diagonal;    // side row i has the residual usage + offset, and this entry in S
    double state_diagonal = 0;  // the entry of S on every state's row; only a factor heeds it
    // By row, or empty. A state's price rises by `price_slope` a unit of mass over `supply`.
    Vector price_slope, supply;
    Vector trade;  // what passes from its second price to its first, if it has two

    // What a solver writes: dw, with the side rows after the network's, and the states' prices'.
    Vector row_step, state_step;

    NewtonSystem(const Network& network, Index sides, bool prices_states)
        : first_side(network.rows()),
          offset(sides),
          diagonal(sides),
          price_slope(prices_states ? network.rows() : 0),
          supply(price_slope.size()),
          trade(price_slope.size()),
          row_step(first_side + detail::padded(sides)),
          state_step(price_slope.size()) {}

    Index sides() const { return detail::length(offset); }
    bool prices_states() const { return !price_slope.empty(); }
    double side_step(Index i) const { return row_step[first_side + i]; }

    void set_side(Index i, double its_offset, double its_diagonal) {
        offset[i] = its_offset;
        diagonal[i] = its_diagonal;
    }

    // Gives a state its first price.
    void set_state(Index row, double its_slope, double its_supply) {
        price_slope[row] = its_slope;
        supply[row] = its_supply;
    }

    // Gives it a second. The two act as one. Returns the dual ascent of their trade with each
    // other.
    double add_to_state(Index row, double its_slope, double its_supply) {
        double &total = price_slope[row], &mean = supply[row];
        const double apart = its_supply - mean, own = its_slope / (total + its_slope),
                     other = total / (total + its_slope);
        trade[row] = total * own * apart;
        mean = own < other ? mean + own * apart : its_supply - other * apart;
        total += its_slope;
        return trade[row] * apart;
    }

    // The parts of a state's step that fall to its first price and to its second.
    double first_step(Index row, double its_slope) const {
        return its_slope / price_slope[row] * state_step[row] + trade[row];
    }
    double second_step(Index row, double its_slope) const {
        return its_slope / price_slope[row] * state_step[row] - trade[row];
    }
};

struct Direction {
    double ascent = 0;  // the dual's slope along the direction
    Index inner_steps = 0;
    double unsolved = 0;  // about what an exact solve would add to the ascent
};

class LinearSolver {
  public:
    // A solver that iterates stops at whichever comes first.
    struct Effort {
        double reduction;  // of the residual's preconditioned norm
        Index most_steps;
        double largest_amount = 0;  // where that exceeds the mass, and so sets the rounding
    };

    // Writes the steps. Even if it is cut short they lead uphill, or are zero.
    virtual Direction solve(const LinearResponse&, NewtonSystem&, Effort, StopCondition&) = 0;

  protected:
    ~LinearSolver() = default;
};

// Solves for several right sides with one matrix.
class FactoredSolver {
  public:
    // False if the solve must stop first.
    virtual bool factor(const Vector& inverse_hessian, const NewtonSystem&, StopCondition&) = 0;
    // Only the amounts, the offsets and the supplies may have changed since. `reduction` is as in
    // `LinearSolver::Effort`.
    virtual void substitute(const LinearResponse&, NewtonSystem&, double reduction,
                            StopCondition&) = 0;
    // Whether that takes no notice of `reduction`.
    virtual bool is_exact() const { return false; }

  protected:
    ~FactoredSolver() = default;
};

}  // namespace mdpcg
