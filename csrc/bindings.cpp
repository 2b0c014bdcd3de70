// The Python face of the core. Long work runs with the GIL released.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>
#include <optional>
#include <tuple>

#include "kernel_probe.hpp"
#include "mdpcg/description.hpp"
#include "mdpcg/frank_wolfe.hpp"
#include "mdpcg/multiplicative_weights.hpp"
#include "mdpcg/newton.hpp"

namespace py = pybind11;
using namespace mdpcg;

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

// A copy of a matrix whose rows are sorted and positive and sum to 1 within the tolerance, rescaled
// to sum to 1. Nothing for any other, which Python's slower checks then mend or explain.
template <class Whole>
std::optional<Matrix> copy_if_stochastic(const Array<Whole>& starts, const Array<Whole>& columns,
                                         const Doubles& values, Index width, double tolerance) {
    const Index rows = starts.size() - 1, count = values.size();
    if (rows < 1 || columns.size() != count || count > INT32_MAX || starts.at(0) != 0 ||
        starts.at(rows) != count)
        return {};
    Matrix copy{Array<std::int32_t>(rows + 1), Array<std::int32_t>(count), Doubles(count)};
    const View<Whole> ends = view(starts), from = view(columns);
    const double* chances = values.data();
    std::int32_t* own_columns = std::get<1>(copy).mutable_data();
    double* own_chances = std::get<2>(copy).mutable_data();
    for (Index i = 0; i < rows; ++i) {
        const Index first = ends[i], end = ends[i + 1];
        if (end > count) return {};
        bool sound = true;
        double sum = 0;
        Index previous = -1;
        for (Index k = first; k < end; previous = from[k++]) {
            sound &= (from[k] > previous) & (chances[k] > 0);
            sum += own_chances[k] = chances[k];
            own_columns[k] = static_cast<std::int32_t>(from[k]);
        }
        if (!(sound && previous < width && std::abs(sum - 1) <= tolerance)) return {};
        for (Index k = first; k < end && std::abs(sum - 1) > 1e-15; ++k) own_chances[k] /= sum;
    }
    std::copy(ends.begin(), ends.end(), std::get<0>(copy).mutable_data());
    return copy;
}

std::vector<Doubles> rooms_of(const Game& game) {
    std::vector<Doubles> rooms;
    for (const CostTerm* term : game.terms()) rooms.push_back(copy_of(term->room()));
    return rooms;
}

// Runs Python's signal handlers now and then, and the caller's `poll`, which stops a solve by
// raising. The clock only spaces the checks out.
class SignalWatch {
  public:
    explicit SignalWatch(py::handle poll) : poll_(poll) {}

    bool operator()() {
        if (raised_ || Clock::now() < next_) return raised_;
        py::gil_scoped_acquire acquire;
        next_ = Clock::now() + kPeriod;
        raised_ = PyErr_CheckSignals() != 0;
        if (raised_ || poll_.is_none()) return raised_;
        return raised_ = !py::reinterpret_steal<py::object>(PyObject_CallNoArgs(poll_.ptr()));
    }

    void rethrow() const {
        if (raised_) throw py::error_already_set();
    }

  private:
    using Clock = std::chrono::steady_clock;
    static constexpr std::chrono::milliseconds kPeriod{50};
    Clock::time_point next_ = Clock::now() + kPeriod;
    py::handle poll_;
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

    // Returns the fields of `Equilibrium`, in order.
    py::tuple solve(const std::optional<Doubles>& surcharge, const Shape& shape, double tolerance,
                    double epsilon, Index max_steps, Index threads, py::handle poll) {
        const Network& network = method.game().network();
        const Shape by_state{network.horizon(), network.states()};
        Doubles flow(shape), policy(shape), q_values(shape), mass(by_state), values(by_state);
        detail::require_size("shape", flow.size(), network.horizon() * network.pairs());
        const Description out{flow.mutable_data(), policy.mutable_data(), q_values.mutable_data(),
                              mass.mutable_data(), values.mutable_data()};
        const View<double> extra = surcharge ? view(*surcharge) : View<double>{};
        SignalWatch watch(poll);
        Outcome outcome;
        Totals totals{};
        {
            py::gil_scoped_release release;
            outcome =
                method.solve(extra, {tolerance, epsilon, max_steps, std::ref(watch), threads});
            if (outcome.status != Status::interrupted) {
                totals = describer.describe(method.flow(), method.surcharge(), out);
            }
        }
        watch.rethrow();
        return py::make_tuple(flow, policy, mass, values, q_values, totals.potential,
                              totals.social_cost, outcome.gap, totals.exploitability,
                              name_of(outcome.status), outcome.steps, outcome.inner_steps);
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

    py::class_<KernelProbe>(module, "KernelProbe")
        .def(py::init<const Game&>(), py::keep_alive<1, 2>())
        .def("run", &KernelProbe::run);

    module.def("available_kernels", [] {
        std::vector<std::string> names;
        for (const Kernels* set : available_kernels()) names.emplace_back(set->name);
        return names;
    });
    module.def("copy_if_stochastic", &copy_if_stochastic<std::int32_t>);
    module.def("copy_if_stochastic", &copy_if_stochastic<std::int64_t>);
    module.def("use_kernels", &use_kernels);
}
