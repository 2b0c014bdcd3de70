// Builds a game, solves it, changes a toll and solves again warm, with no Python in sight.
#include <cstdio>
#include <mdpcg/mdpcg.hpp>

using Doubles = std::vector<double>;
using Indices = std::vector<std::int32_t>;

void show(const char* title, const mdpcg::Result& result) {
    std::printf("%-12s %s in %td steps, with %.1f in the centre and a gap of %.0e\n", title,
                mdpcg::name_of(result.status), result.steps, result.state_mass[2], result.gap);
}

int main() {
    // The centre is state 0 and the suburb state 1. Each has two pairs: go to either.
    const Indices state_of_pair{0, 0, 1, 1}, starts{0, 1, 2, 3, 4}, next_states{0, 1, 0, 1};
    const Doubles chances(4, 1.0), initial{100, 100};
    const mdpcg::SparseRows moves{starts, next_states, chances};
    const auto network =
        std::make_shared<mdpcg::Network>(mdpcg::Dynamics{2, state_of_pair, {moves}, initial, {}});

    // Arrays run over stages, then pairs. A stage in the suburb costs 2 more.
    const Doubles slope(8, 0.01), intercept{0, 0, 2, 2, 0, 0, 2, 2};
    const auto game = std::make_shared<mdpcg::Game>(network, slope, intercept);

    mdpcg::Solver solver(game);
    show("no toll:", solver.solve());

    Doubles surcharge(8);
    for (const double toll : {0.50, 0.52}) {
        surcharge[4] = surcharge[5] = toll;  // on being in the centre at stage 1
        show(toll == 0.50 ? "toll 0.50:" : "toll 0.52:", solver.solve(surcharge));
    }

    // One limit, as a sparse row: at most 150 in the centre at stage 1.
    const Indices row_starts{0, 2}, columns{4, 5};
    const Doubles weights{1, 1}, cap{150};
    mdpcg::Solver capped(game, {row_starts, columns, weights}, cap);
    const mdpcg::Result& best = capped.solve();
    show("cap 150:", best);
    std::printf("least toll:  %.2f\n", best.tolls[0]);
    return best.status == mdpcg::Status::converged ? 0 : 1;
}
