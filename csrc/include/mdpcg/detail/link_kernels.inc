// Products with one block of a `Links` matrix, and the two sweeps that every kernel is made of.

template <bool Shared>
MDPCG_INLINE Lanes fetch(const double* rows, const std::int32_t* targets, Index link) {
    if constexpr (Shared) return all(rows[targets[link]]);
    return gather(rows, targets + link * kLanes);
}

template <bool Shared>
MDPCG_INLINE void deliver(double* rows, const std::int32_t* targets, Index link, const Lanes& a) {
    if constexpr (Shared) {
        rows[targets[link]] += sum(a);
    } else {
        scatter_add(rows, targets + link * kLanes, a);
    }
}

// One group of a block, with its arrays looked up.
struct GroupView {
    const double* weights;
    const std::int32_t* targets;
    Index links, first, width;  // first and width count slots
};

// Calls Product::run<shared>(group, arguments...) for each group of a block.
template <class Product, class... Arguments>
__attribute__((noinline)) void each_group(const Links* matrix, Index block,
                                          const Arguments... arguments) {
    const Index end = matrix->block_start[block + 1];
    for (Index g = matrix->block_start[block]; g < end; ++g) {
        const Links::Group& group = matrix->groups[g];
        const GroupView view{matrix->weights.data() + group.first_weight,
                             matrix->targets.data() + group.first_target, group.links,
                             group.first_action * kLanes, group.actions * kLanes};
        if (group.shared) {
            Product::template run<true>(view, arguments...);
        } else {
            Product::template run<false>(view, arguments...);
        }
    }
}

// slots += matrix * rows
struct Pull {
    template <bool Shared>
    static MDPCG_INLINE void run(const GroupView& g, const double* rows, double* slots) {
        slots += g.first;
        const double* weight = g.weights;
        if (g.width == kLanes) {
            Lanes even = load(slots), odd = all(0);  // two sums hide the latency of an addition
            Index link = 0;
            for (; link + 1 < g.links; link += 2, weight += 2 * kLanes) {
                even += load(weight) * fetch<Shared>(rows, g.targets, link);
                odd += load(weight + kLanes) * fetch<Shared>(rows, g.targets, link + 1);
            }
            if (link < g.links) even += load(weight) * fetch<Shared>(rows, g.targets, link);
            return store(slots, even + odd);
        }
        for (Index link = 0; link < g.links; ++link, weight += g.width) {
            const Lanes value = fetch<Shared>(rows, g.targets, link);
            for (Index j = 0; j < g.width; j += kLanes) {
                store(slots + j, load(slots + j) + load(weight + j) * value);
            }
        }
    }
};

// rows += matrix' * slots
struct Push {
    template <bool Shared>
    static MDPCG_INLINE void run(const GroupView& g, const double* slots, double* rows) {
        slots += g.first;
        const Lanes first = load(slots);
        const double* weight = g.weights;
        if (g.width == kLanes) {
            for (Index link = 0; link < g.links; ++link, weight += kLanes) {
                deliver<Shared>(rows, g.targets, link, load(weight) * first);
            }
            return;
        }
        for (Index link = 0; link < g.links; ++link, weight += g.width) {
            Lanes sent = load(weight) * first;
            for (Index j = kLanes; j < g.width; j += kLanes) {
                sent += load(weight + j) * load(slots + j);
            }
            deliver<Shared>(rows, g.targets, link, sent);
        }
    }
};

// What eliminating a block's states leaves on the diagonal of each target k:
//     sum_j D_j G_jk^2 - (sum_j D_j G_jk)^2 * inverse_pivot,    j over a group's actions.
struct PushFill {
    template <bool Shared>
    static MDPCG_INLINE void run(const GroupView& g, const double* give, const Lanes* inverse_pivot,
                                 double* rows) {
        give += g.first;
        const double* weight = g.weights;
        for (Index link = 0; link < g.links; ++link, weight += g.width) {
            Lanes sums = all(0), squares = all(0);
            for (Index j = 0; j < g.width; j += kLanes) {
                const Lanes term = load(weight + j) * load(give + j);
                sums += term;
                squares += term * load(weight + j);
            }
            // The floor stands in for a difference that rounding has wiped out.
            const Lanes fill = max(squares - sums * *inverse_pivot * sums, 1e-15 * squares);
            deliver<Shared>(rows, g.targets, link, fill);
        }
    }
};

// A block of one stage: its first row, its slots, and what it links to.
struct Block {
    Index row, first, end;
    Index index, next_rows, side_rows;
    const Links *next, *side;

    // Adds to each slot the expected `rows` entry of its next state, and its side rows' entries.
    MDPCG_INLINE void pull(const double* rows, double* slots) const {
        if (next) each_group<Pull>(next, index, rows + next_rows, slots + first);
        if (side) each_group<Pull>(side, index, rows + side_rows, slots + first);
    }
    MDPCG_INLINE void push(const double* slots, double* rows) const {
        if (next) each_group<Push>(next, index, slots + first, rows + next_rows);
        if (side) each_group<Push>(side, index, slots + first, rows + side_rows);
    }
    MDPCG_INLINE void push_fill(const double* give, const Lanes& inverse_pivot,
                                double* rows) const {
        if (next) each_group<PushFill>(next, index, give + first, &inverse_pivot, rows + next_rows);
        if (side) each_group<PushFill>(side, index, give + first, &inverse_pivot, rows + side_rows);
    }
    MDPCG_INLINE void clear(double* slots) const {
        for (Index j = first; j < end; j += kLanes) store(slots + j, all(0));
    }
};

// Visits every block, stage by stage: `for (Sweep b(graph, Sweep::forward); b.advance();)`.
class Sweep : public Block {
  public:
    enum Direction { forward = 1, backward = -1 };

    MDPCG_INLINE Sweep(const Graph& graph, Direction direction)
        : Block{},
          graph_(graph),
          layout_(graph.network.layout()),
          direction_(direction),
          stage_(direction == forward ? -1 : graph.network.horizon()) {
        index = layout_.blocks() - 1;
        side_rows = graph.network.rows();
    }

    MDPCG_INLINE bool advance() {
        if (++index == layout_.blocks()) {
            stage_ += direction_;
            if (stage_ < 0 || stage_ == graph_.network.horizon()) return false;
            index = 0;
            next = graph_.network.links(stage_);
            side = graph_.side && graph_.side->count > 0 ? &graph_.side->links[stage_] : nullptr;
            next_rows = (stage_ + 1) * layout_.rows();
            row = stage_ * layout_.rows() - kLanes;
            end = stage_ * layout_.slots();
        }
        row += kLanes;
        first = end;
        end += layout_.block_start[index + 1] - layout_.block_start[index];
        return true;
    }

  private:
    const Graph& graph_;
    const Layout& layout_;
    Index direction_, stage_;
};

// Readies an array by row for a forward sweep: `initial` times the first stage's mass, then zeros.
MDPCG_INLINE void seed(const Graph& graph, double initial, double* rows) {
    const Vector& mass = graph.network.initial();
    for (Index i = 0; i < length(mass); ++i) rows[i] = initial * mass[i];
    std::fill(rows + length(mass), rows + graph.rows(), 0.0);
}
