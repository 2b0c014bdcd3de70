// The contracts of the vector kernels.
#pragma once

#include "mdpcg/slot_rows.hpp"
#include "mdpcg/variables.hpp"

namespace mdpcg {

// A network with or without side rows. In an array by row, the side rows follow the network's.
struct Graph {
    const Network& network;
    const SideRows* side = nullptr;

    Index rows() const { return network.rows() + (side ? side->padded() : 0); }
};

// In a Newton system, side row i has the residual usage[i] + offset[i], and its own diagonal entry.
struct SideTerms {
    Vector offset, diagonal;

    explicit SideTerms(Index count) : offset(count), diagonal(count) {}
};

// Prices on the states' masses, by row, or all empty. Each rises by `steepness` for each unit by
// which the mass exceeds `supply`. The Newton system eliminates them exactly, state by state.
struct StateTerms {
    Vector steepness, supply;
    Vector passed;  // the share of a change in a state's value that is not absorbed by its price
    Vector moved;   // how the mass changes along the last search direction
    Vector change;  // the Newton direction of the prices

    explicit StateTerms(Index rows)
        : steepness(rows), supply(rows), passed(rows), moved(rows), change(rows) {}
    bool empty() const { return steepness.empty(); }
};

// The potential along a line is its first value - descent * step + curvature * step^2 / 2.
struct Segment {
    double descent, curvature;
};

struct GapTerms {
    double gap;
    double magnitude;  // flow times |value|, which sets the rounding error of the gap
};

// One instruction set's kernels. None allocates. Counts are multiples of kLanes.
struct Kernels {
    const char* name;

    // Turns the unit costs in `q` into Q-values, infinite at closed slots, and writes the values.
    // The side entries of `values` are read as tolls. Returns the whole mass's least cost.
    double (*bellman)(const Graph&, double* q, double* values);
    // Turns the unit costs in `q` into advantages under `policy`: what each action costs more than
    // the policy's mean in its state. Writes the policy's values.
    void (*advantages)(const Graph&, const double* policy, double* q, double* values);
    // Turns the shares in `flow` into the flow of the policy that splits each state's mass in their
    // proportion. `mass` gets each state's mass and each side row's usage.
    void (*propagate)(const Graph&, double* flow, double* mass);
    // Likewise, but `flow` comes in as Q-values, and a state's mass takes its first best action.
    void (*propagate_best)(const Graph&, const double* values, double* flow, double* mass);

    // Finds the preconditioner's pivots, and forward-substitutes the flows' residual. The side
    // entries of both outputs get only what the network sends them. Starts the direction with what
    // the states' prices do by themselves, and returns the dual's slope along that.
    double (*factor)(const Graph&, Variables& flows, StateTerms&, double* pivot, double* residual,
                     double* work);
    // Back-substitutes `search` into `rows`, whose side entries are given, and writes K' rows to
    // `slots`. Returns the network's part of rows' K D K' rows.
    double (*sweep_back)(const Graph&, const double* give, StateTerms&, const double* pivot,
                         const double* search, double* rows, double* slots);
    // Adds step * slots to `total`, and takes step * (K D slots, forward-substituted) from the
    // network's entries of `residual`. Returns their sum of pivot * residual^2. Uses up `slots`.
    double (*sweep_forth)(const Graph&, const double* give, StateTerms&, const double* pivot,
                          double step, double* slots, double* total, double* inflow,
                          double* residual);
    // y = a x + b y
    void (*combine)(Index count, double a, const double* x, double b, double* y);
    double (*weighted_squares)(Index count, const double* weight, const double* x);

    // Writes the cost of one more unit at `flow`, surcharge included.
    CostTotals (*marginal)(const Costs&, const double* surcharge, const double* flow,
                           double* unit_cost);
    Segment (*segment)(const Costs&, const double* surcharge, const double* from, const double* to);
    // How much of the dual's slope along `change` is gone after `step`.
    double (*bend)(const Costs&, const Variables&, Smoothing, double step);
    // Takes the step, and updates `amount` and `give` for the given smoothing. A long step
    // moves `centre` too. Returns twice the total of the proximal terms.
    double (*move)(const Costs&, Variables&, Smoothing, double step);
    // Sets values, and `drive`, under which each state's actions take about the total that `amount`
    // holds now. The side entries of `values` are read as tolls.
    void (*start_values)(const Graph&, const Costs&, const double* surcharge, Smoothing, Variables&,
                         double* values);
    // Computes `drive` afresh from the values and tolls.
    void (*redrive)(const Graph&, const Costs&, const double* surcharge, const double* values,
                    Variables&);
    // Propagates the policy of `amount`, without the traces that only the barrier keeps there.
    void (*read_flow)(const Graph&, const Costs&, const Variables&, Smoothing, double* flow,
                      double* mass);
    // The tolled potential of a flow that conserves mass, less the dual value of `values`, as a sum
    // of non-negative terms. Lowers `values` where slopes are under `stiffness`.
    GapTerms (*duality_gap)(const Graph&, const Costs&, const double* surcharge, const double* flow,
                            double stiffness, double* values, double* work);
};

}  // namespace mdpcg
