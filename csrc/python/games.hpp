// Games from Python's arrays and functions.
#pragma once

#include "arrays.hpp"
#include "mdpcg/model/game.hpp"
#include "signals.hpp"

namespace mdpcg::python {

// function(amounts, wanted) returns three rows: the costs, the slopes and the integrals.
class PythonCost : public CostFunction {
  public:
    PythonCost(py::function function, bool coupled)
        : function_(std::move(function)), coupled_(coupled) {}

    void add(View<double> amounts, const CurveOutputs& out) const override {
        const HeldGil held;
        const auto wanted = py::make_tuple(!!out.cost, !!out.slope, !!out.integral);
        const Doubles parts = call(function_, copy_of(amounts), wanted);
        detail::require_size("A cost function's result", parts.size(), 3 * amounts.size);
        const double* part = parts.data();
        for (double* total : {out.cost, out.slope, out.integral}) {
            if (total) std::transform(total, total + amounts.size, part, total, std::plus<>());
            part += amounts.size;
        }
    }
    bool coupled() const override { return coupled_; }

  private:
    py::function function_;
    bool coupled_;
};

// A game copies these, so the Python function outlives the release of the GIL.
inline Curves make_curves(const Doubles& intercept, const Doubles& scale, const Doubles& exponent,
                          const Doubles& unit, std::optional<py::function> function, bool coupled) {
    return {view(intercept), view(scale), view(exponent), view(unit),
            function ? std::make_shared<PythonCost>(*function, coupled) : nullptr};
}

inline std::shared_ptr<Network> make_network(Index horizon, const Array<std::int32_t>& states,
                                             const std::vector<Matrix>& transitions,
                                             const Doubles& initial,
                                             const Array<std::uint8_t>& forbidden,
                                             const Doubles& arrivals, double discount,
                                             const Array<std::int32_t>& populations) {
    Dynamics dynamics{horizon,         view(states),   {},       view(initial),
                      view(forbidden), view(arrivals), discount, view(populations)};
    for (const Matrix& matrix : transitions) dynamics.transitions.push_back(view(matrix));
    return set_up([&] { return std::make_shared<Network>(dynamics); });
}

// Null if the network lacks a pair that is now allowed.
inline std::shared_ptr<Network> derive_network(const Network& base, const Doubles& initial,
                                               const Array<std::uint8_t>& forbidden,
                                               const Doubles& arrivals) {
    const View<double> mass = view(initial), later = view(arrivals);
    const View<std::uint8_t> closed = view(forbidden);
    return set_up([&] {
        return base.admits(closed) ? std::make_shared<Network>(base, mass, closed, later) : nullptr;
    });
}

inline std::shared_ptr<Game> make_game(std::shared_ptr<Network> network, const Doubles& slope,
                                       const Doubles& intercept, const Curves* on_pairs,
                                       const Curves* on_states, const Curves* on_loads,
                                       const std::optional<Matrix>& loads,
                                       const Doubles& temperature) {
    detail::required("network", network.get());
    const View<double> slopes = view(slope), intercepts = view(intercept),
                       noise = view(temperature);
    const SparseRows load_rows = loads ? view(*loads) : SparseRows{};
    return set_up([&] {
        CostTerms terms;
        if (on_pairs) terms.on_pairs = CostTerm::on_pairs(*network, *on_pairs);
        if (on_states) terms.on_states = CostTerm::on_states(*network, *on_states);
        if (on_loads) terms.on_loads = CostTerm::on_loads(*network, load_rows, *on_loads);
        return std::make_shared<Game>(network, slopes, intercepts, std::move(terms), noise);
    });
}

inline std::vector<Doubles> rooms_of(const Game& game) {
    std::vector<Doubles> rooms;
    for (const CostTerm* term : game.terms()) rooms.push_back(copy_of(term->room()));
    return rooms;
}

}  // namespace mdpcg::python
