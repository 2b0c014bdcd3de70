// The Python face of the core. Long work runs with the GIL released.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>
#include <optional>
#include <tuple>

#include "mdpcg/description.hpp"
#include "mdpcg/frank_wolfe.hpp"
#include "mdpcg/multiplicative_weights.hpp"
#include "mdpcg/newton.hpp"

namespace py = pybind11;
using namespace mdpcg;
using namespace pybind11::literals;

namespace {

template <class T>
using Array = py::array_t<T, py::array::c_style | py::detail::npy_api::NPY_ARRAY_ALIGNED_>;
using Doubles = Array<double>;
using Matrix = std::tuple<Array<std::int32_t>, Array<std::int32_t>, Doubles>;
using Shape = std::vector<py::ssize_t>;

template <class T>
View<T> view(const Array<T>& array) {
    return {array.data(), array.size()};
}

SparseRows view(const Matrix& matrix) {
    return {view(std::get<0>(matrix)), view(std::get<1>(matrix)), view(std::get<2>(matrix))};
}

Doubles copy_of(View<double> values) { return Doubles(values.size, values.data); }

// function(amounts, wanted) returns three rows: the costs, the slopes and the integrals.
class PythonCost : public CostFunction {
  public:
    PythonCost(py::function function, bool coupled)
        : function_(std::move(function)), coupled_(coupled) {}

    void add(View<double> amounts, const CurveOutputs& out) const override {
        py::gil_scoped_acquire acquire;
        const auto wanted = py::make_tuple(!!out.cost, !!out.slope, !!out.integral);
        const Doubles parts = function_(copy_of(amounts), wanted);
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
Curves make_curves(const Doubles& intercept, const Doubles& scale, const Doubles& exponent,
                   const Doubles& unit, std::optional<py::function> function, bool coupled) {
    return {view(intercept), view(scale), view(exponent), view(unit),
            function ? std::make_shared<PythonCost>(*function, coupled) : nullptr};
}

std::unique_ptr<Game> make_game(Index horizon, const Array<std::int32_t>& states,
                                const std::vector<Matrix>& transitions, const Doubles& initial,
                                const Array<std::uint8_t>& forbidden, const Doubles& slope,
                                const Doubles& intercept, const Curves* on_pairs,
                                const Curves* on_states, const Curves* on_loads,
                                const std::optional<Matrix>& loads) {
    Dynamics dynamics{horizon, view(states), {}, view(initial), view(forbidden)};
    for (const Matrix& matrix : transitions) dynamics.transitions.push_back(view(matrix));
    const View<double> slopes = view(slope), intercepts = view(intercept);
    const SparseRows load_rows = loads ? view(*loads) : SparseRows{};
    py::gil_scoped_release release;
    const auto network = std::make_shared<Network>(dynamics);
    CostTerms terms;
    if (on_pairs) terms.on_pairs = CostTerm::on_pairs(*network, *on_pairs);
    if (on_states) terms.on_states = CostTerm::on_states(*network, *on_states);
    if (on_loads) terms.on_loads = CostTerm::on_loads(*network, load_rows, *on_loads);
    return std::make_unique<Game>(network, slopes, intercepts, std::move(terms));
}

std::vector<Doubles> rooms_of(const Game& game) {
    std::vector<Doubles> rooms;
    for (const CostTerm* term : game.terms()) rooms.push_back(copy_of(term->room()));
    return rooms;
}

// Runs Python's signal handlers now and then. The clock only spaces the checks out.
class SignalWatch {
  public:
    bool operator()() {
        if (raised_ || Clock::now() < next_) return raised_;
        py::gil_scoped_acquire acquire;
        next_ = Clock::now() + kPeriod;
        return raised_ = PyErr_CheckSignals() != 0;
    }

    void rethrow() const {
        if (raised_) throw py::error_already_set();
    }

  private:
    using Clock = std::chrono::steady_clock;
    static constexpr std::chrono::milliseconds kPeriod{50};
    Clock::time_point next_ = Clock::now() + kPeriod;
    bool raised_ = false;
};

const char* name_of(Status status) {
    static constexpr const char* names[] = {"converged", "step_limit", "stalled", "interrupted",
                                            "infeasible"};
    return names[static_cast<int>(status)];
}

// A solver with the means to hand its results to Python. One thread at a time may use it.
template <class Method>
struct Bound {
    Method method;
    Describer describer;

    template <class... Extra>
    explicit Bound(const Game& game, Extra... extra)
        : method(game, std::move(extra)...), describer(game) {}

    // Returns the fields of `Equilibrium`.
    py::dict solve(const std::optional<Doubles>& surcharge, const Shape& shape, double tolerance,
                   double epsilon, Index max_steps) {
        const Network& network = method.game().network();
        const Shape by_state{network.horizon(), network.states()};
        Doubles flow(shape), policy(shape), q_values(shape), mass(by_state), values(by_state);
        detail::require_size("shape", flow.size(), network.horizon() * network.pairs());
        const Description out{flow.mutable_data(), policy.mutable_data(), q_values.mutable_data(),
                              mass.mutable_data(), values.mutable_data()};
        const View<double> extra = surcharge ? view(*surcharge) : View<double>{};
        SignalWatch watch;
        Outcome outcome;
        Totals totals{};
        {
            py::gil_scoped_release release;
            outcome = method.solve(extra, {tolerance, epsilon, max_steps, std::ref(watch)});
            if (outcome.status != Status::interrupted) {
                totals = describer.describe(method.flow(), method.surcharge(), out);
            }
        }
        watch.rethrow();
        return py::dict("flow"_a = flow, "policy"_a = policy, "state_mass"_a = mass,
                        "values"_a = values, "q_values"_a = q_values,
                        "potential"_a = totals.potential, "social_cost"_a = totals.social_cost,
                        "exploitability"_a = totals.exploitability, "gap"_a = outcome.gap,
                        "status"_a = name_of(outcome.status), "iterations"_a = outcome.steps,
                        "inner_iterations"_a = outcome.inner_steps);
    }
};

template <class Method>
py::class_<Bound<Method>> bind_method(py::module_& module, const char* name) {
    using Self = Bound<Method>;
    return py::class_<Self>(module, name)
        .def(py::init<const Game&>(), py::keep_alive<1, 2>())
        .def("reset", [](Self& self) { self.method.reset(); })
        .def("solve", &Self::solve);
}

std::unique_ptr<Bound<Newton>> make_constrained(const Game& game, const Matrix& matrix,
                                                const Doubles& bounds) {
    const SparseRows rows = view(matrix);
    const View<double> b = view(bounds);
    py::gil_scoped_release release;
    return std::make_unique<Bound<Newton>>(game, Constraints(game.network(), rows, b));
}

}  // namespace

PYBIND11_MODULE(_core, module) {
    py::class_<Curves>(module, "Curves").def(py::init(&make_curves));
    py::class_<Game>(module, "Game").def(py::init(&make_game)).def("rooms", &rooms_of);

    bind_method<FrankWolfe>(module, "FrankWolfe")
        .def(py::init([](const Game& game, bool harmonic, bool loose) {
                 return std::make_unique<Bound<FrankWolfe>>(game,
                                                            FrankWolfe::Habits{harmonic, loose});
             }),
             py::keep_alive<1, 2>());
    bind_method<MultiplicativeWeights>(module, "MultiplicativeWeights")
        .def(py::init<const Game&, double>(), py::keep_alive<1, 2>());
    bind_method<Newton>(module, "Newton")
        .def(py::init(&make_constrained), py::keep_alive<1, 2>())
        .def("tolls", [](const Bound<Newton>& self) { return copy_of(self.method.tolls()); })
        .def("load_prices",
             [](const Bound<Newton>& self) { return copy_of(self.method.load_prices()); });

    module.def("available_kernels", [] {
        std::vector<std::string> names;
        for (const Kernels* set : available_kernels()) names.emplace_back(set->name);
        return names;
    });
    module.def("use_kernels", &use_kernels);
}
