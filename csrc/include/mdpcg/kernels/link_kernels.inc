// Products with one block of a `Links` matrix.

using Form = Links::Form;

// One group of a block, with its arrays looked up.
struct GroupView {
    const double* weights;
    const std::int32_t* targets;
    Index links, first, width;  // first and width count slots
};

MDPCG_INLINE void look_ahead(const GroupView& g, Index link) {
    prefetch(g.targets + link * kLanes);
    prefetch(g.weights + link * g.width);
}

template <Form F>
MDPCG_INLINE Lanes fetch(const double* rows, const GroupView& g, Index link) {
    if constexpr (F != Form::scattered) return load(rows + g.targets[link]);
    look_ahead(g, link);
    return gather(rows, g.targets + link * kLanes);
}

template <Form F>
MDPCG_INLINE void deliver(double* rows, const GroupView& g, Index link, const Lanes& a) {
    if constexpr (F != Form::scattered) return add_to(rows + g.targets[link], a);
    look_ahead(g, link);
    scatter_add(rows, g.targets + link * kLanes, a);
}

// Calls Product::run<form>(group, arguments...) for each group of a block.
template <class Product, class... Arguments>
__attribute__((noinline)) void each_group(const Links* matrix, Index block,
                                          const Arguments... arguments) {
    const Index end = matrix->block_start[block + 1];
    for (Index g = matrix->block_start[block]; g < end; ++g) {
        const Links::Group& group = matrix->groups[g];
        const GroupView view{matrix->weights.data() + group.first_weight,
                             matrix->targets.data() + group.first_target, group.links,
                             group.first_action * kLanes, group.actions * kLanes};
        if (group.form == Form::scattered) {
            Product::template run<Form::scattered>(view, arguments...);
        } else if (group.form == Form::diagonal) {
            Product::template run<Form::diagonal>(view, arguments...);
        } else {
            Product::tiles(view, arguments...);
        }
    }
}

// Takes a group's actions a few at a time, so that their slots can stay in registers.
template <class Product>
struct InBatches {
    static constexpr int kBatch = 5;  // take ten of the sixteen registers of AVX2

    template <Form F, class... Arguments>
    static MDPCG_INLINE void run(const GroupView& g, const Arguments... arguments) {
        for (Index j = 0; j < g.width; j += kBatch * kLanes) {
            switch ((g.width - j) / kLanes) {
                case 1:
                    Product::template batch<F, 1>(g, j, arguments...);
                    break;
                case 2:
                    Product::template batch<F, 2>(g, j, arguments...);
                    break;
                case 3:
                    Product::template batch<F, 3>(g, j, arguments...);
                    break;
                case 4:
                    Product::template batch<F, 4>(g, j, arguments...);
                    break;
                default:
                    Product::template batch<F, kBatch>(g, j, arguments...);
            }
        }
    }
};

// slots += matrix * rows
struct Pull : InBatches<Pull> {
    template <Form F, int Actions>
    static MDPCG_INLINE void batch(const GroupView& g, Index j, const double* rows, double* slots) {
        slots += g.first + j;
        Lanes sums[Actions];
        MDPCG_UNROLL for (int a = 0; a < Actions; ++a) sums[a] = load(slots + a * kLanes);
        for (Index link = 0; link < g.links; ++link) {
            const Lanes value = fetch<F>(rows, g, link);
            const double* weight = g.weights + link * g.width + j;
            MDPCG_UNROLL for (int a = 0; a < Actions; ++a) sums[a] +=
                load(weight + a * kLanes) * value;
        }
        MDPCG_UNROLL for (int a = 0; a < Actions; ++a) store(slots + a * kLanes, sums[a]);
    }

    static MDPCG_INLINE void tiles(const GroupView& g, const double* rows, double* slots) {
        for (Index j = 0; j < g.width; j += kWidth) {
            Lanes sums[kWidth];
            MDPCG_UNROLL for (int i = 0; i < kWidth; ++i) sums[i] = all(0);
            for (Index link = 0; link < g.links; ++link) {
                const Lanes values = load(rows + g.targets[link]);
                const double* weight = g.weights + (link * g.width + j) * kLanes;
                MDPCG_UNROLL for (int i = 0; i < kWidth; ++i) sums[i] +=
                    load(weight + i * kLanes) * values;
            }
            MDPCG_UNROLL for (int i = 0; i < kWidth; ++i) slots[g.first + j + i] += sum(sums[i]);
        }
    }
};

// rows += matrix' * slots
struct Push : InBatches<Push> {
    template <Form F, int Actions>
    static MDPCG_INLINE void batch(const GroupView& g, Index j, const double* slots, double* rows) {
        Lanes flows[Actions];
        MDPCG_UNROLL for (int a = 0; a < Actions; ++a) flows[a] =
            load(slots + g.first + j + a * kLanes);
        for (Index link = 0; link < g.links; ++link) {
            const double* weight = g.weights + link * g.width + j;
            Lanes sent = load(weight) * flows[0];
            MDPCG_UNROLL for (int a = 1; a < Actions; ++a) sent +=
                load(weight + a * kLanes) * flows[a];
            deliver<F>(rows, g, link, sent);
        }
    }

    static MDPCG_INLINE void tiles(const GroupView& g, const double* slots, double* rows) {
        for (Index j = 0; j < g.width; j += kWidth) {
            Lanes flows[kWidth];
            MDPCG_UNROLL for (int i = 0; i < kWidth; ++i) flows[i] = all(slots[g.first + j + i]);
            for (Index link = 0; link < g.links; ++link) {
                const double* weight = g.weights + (link * g.width + j) * kLanes;
                Lanes sent = load(rows + g.targets[link]);
                MDPCG_UNROLL for (int i = 0; i < kWidth; ++i) sent +=
                    load(weight + i * kLanes) * flows[i];
                store(rows + g.targets[link], sent);
            }
        }
    }
};

// Like `Push`, where most slots are zero.
struct PushFew : Push {
    static constexpr Index kWorthSkipping = 4;  // links; fewer cost less than a missed branch

    template <Form F>
    static MDPCG_INLINE void run(const GroupView& g, const double* slots, double* rows) {
        if (F != Form::scattered || g.links < kWorthSkipping) return Push::run<F>(g, slots, rows);
        for (Index j = 0; j < g.width; j += kLanes) {
            unsigned used = 0;
            MDPCG_UNROLL for (int lane = 0; lane < kLanes; ++lane) used |=
                unsigned{slots[g.first + j + lane] != 0} << lane;
            for (; used != 0; used &= used - 1) {
                const Index lane = __builtin_ctz(used);
                const double flow = slots[g.first + j + lane];
                for (Index link = 0; link < g.links; ++link) {
                    rows[g.targets[link * kLanes + lane]] +=
                        g.weights[link * g.width + j + lane] * flow;
                }
            }
        }
    }
};

// Each target k has a pair. The first gets what `Push` sends. The second gets what eliminating a
// block's states leaves on the diagonal:  sum_j D_j G_jk^2 - factor (sum_j D_j G_jk)^2,  j over a
// group.
struct PushWithFill {
    // This share stands in for a difference that rounding has wiped out.
    static constexpr double kLeastFill = 1e-15;

    static MDPCG_INLINE Lanes fill(const Lanes& squares, const Lanes& sums, const Lanes& factor) {
        return max(squares - sums * factor * sums, kLeastFill * squares);
    }

    struct Sums {
        Lanes sent, sums, squares;

        MDPCG_INLINE void add(const Lanes& weight, const Lanes& slot,
                              const Lanes& inverse_hessian) {
            sent += weight * slot;
            sums += weight * inverse_hessian;
            squares += weight * inverse_hessian * weight;
        }
    };

    template <Form F>
    static MDPCG_INLINE void run(const GroupView& g, const double* slots,
                                 const double* inverse_hessian, const double* factors,
                                 double* pairs) {
        const Lanes factor = load(factors), slot = load(slots += g.first),
                    own = load(inverse_hessian += g.first);
        for (Index link = 0; link < g.links; ++link) {
            const double* weight = g.weights + link * g.width;
            const Lanes first = load(weight);
            Sums s{first * slot, first * own, first * own * first};
            for (Index j = kLanes; j < g.width; j += kLanes)
                s.add(load(weight + j), load(slots + j), load(inverse_hessian + j));
            if constexpr (F == Form::scattered) {
                look_ahead(g, link);
                scatter_pairs(pairs, g.targets + link * kLanes, s.sent,
                              fill(s.squares, s.sums, factor));
            } else {
                add_pairs(pairs + 2 * g.targets[link], s.sent, fill(s.squares, s.sums, factor));
            }
        }
    }

    static MDPCG_INLINE void tiles(const GroupView& g, const double* slots,
                                   const double* inverse_hessian, const double* factors,
                                   double* pairs) {
        slots += g.first;
        inverse_hessian += g.first;
        alignas(64) double alone[kLanes];  // a single action's fill, for a weight of 1
        store(alone, fill(load(inverse_hessian), load(inverse_hessian), load(factors)));
        for (Index link = 0; link < g.links; ++link) {
            const double* weight = g.weights + link * g.width * kLanes;
            Lanes sent = all(0), filled = all(0);
            if (g.width == kLanes) {
                MDPCG_UNROLL for (Index lane = 0; lane < kLanes; ++lane) {
                    const Lanes only = load(weight + lane * kLanes);
                    sent += slots[lane] * only;
                    filled += alone[lane] * only * only;
                }
            } else {
                for (Index lane = 0; lane < kLanes; ++lane) {
                    Sums s{all(0), all(0), all(0)};
                    for (Index j = lane; j < g.width; j += kLanes)
                        s.add(load(weight + j * kLanes), all(slots[j]), all(inverse_hessian[j]));
                    sent += s.sent;
                    filled += fill(s.squares, s.sums, all(factors[lane]));
                }
            }
            add_pairs(pairs + 2 * g.targets[link], sent, filled);
        }
    }
};
