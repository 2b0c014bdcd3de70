// The two passes over the network that every kernel is made of.

// Visits one thread's blocks, stage by stage: `for (Sweep b(part, Sweep::forward); b.advance();)`.
// The threads meet between stages.
class Sweep {
  public:
    enum Direction { forward = 1, backward = -1 };

    Index stage, row = 0, first = 0, end = 0;  // the block's first row, and its slots

    MDPCG_INLINE Sweep(const Part& part, Direction direction, const SideRows* side = nullptr)
        : stage(direction == forward ? -1 : part.network.horizon()),
          part_(part),
          workspace_(part.workspace()),
          side_rows_(side),
          starts_(part.network.layout().block_start.data()),
          width_(part.network.layout().rows()),
          direction_(direction),
          block_(workspace_.end_block - 1) {}

    MDPCG_INLINE bool advance() {
        if (++block_ == workspace_.end_block && !next_stage()) return false;
        row = stage * width_ + block_ * kLanes;
        first = end;
        end += starts_[block_ + 1] - starts_[block_];
        return true;
    }

    MDPCG_INLINE bool ends_stage() const { return block_ + 1 == workspace_.end_block; }
    // The thread's scratch array holds this block's slots from index 0.
    MDPCG_INLINE double* scratch() const { return workspace_.scratch.data(); }

    // Adds to each of the block's slots the expected `rows` entry of its next state, and its side
    // rows' entries. `own` points at the block's first slot, here and below.
    MDPCG_INLINE void pull(const double* rows, double* own) const {
        if (next_) each_group<Pull>(next_, block_, rows + next_rows_, own);
        if (side_) each_group<Pull>(side_, block_, rows + part_.network.rows(), own);
    }

    // Sends the slots on.
    template <class Product = Push>
    MDPCG_INLINE void push(const double* own) const {
        if (next_) each_group<Product>(next_, block_, own, outbox());
        if (side_) each_group<Product>(side_, block_, own, workspace_.sent_aside.data());
    }

    // Also sends the fill. A sweep may use only one of the two.
    MDPCG_INLINE void push_with_fill(const double* own, const double* inverse_hessian,
                                     const Lanes& factor) const {
        alignas(64) double factors[kLanes];
        store(factors, factor);
        if (next_)
            each_group<PushWithFill>(next_, block_, own, inverse_hessian, +factors, outbox());
        if (side_)
            each_group<PushWithFill>(side_, block_, own, inverse_hessian, +factors,
                                     workspace_.sent_aside.data());
    }

    // What `push` sent to the block's states. Ask once.
    MDPCG_INLINE Lanes arrived() const {
        Lanes total = all(0);
        for (Index i = 0; i < part_.count; ++i) total += take(inbox(i) + block_ * kLanes);
        return total;
    }
    MDPCG_INLINE Lanes arrived_mass() const {
        return stage == 0 ? entering() : arrived() + entering();
    }

    // Likewise for `push_with_fill`.
    MDPCG_INLINE void arrived_with_fill(Lanes& mass, Lanes& fill) const {
        mass = entering();
        fill = all(0);
        for (Index i = 0; i < part_.count; ++i)
            take_pairs(inbox(i) + 2 * block_ * kLanes, mass, fill);
    }

    // The mass that comes from outside.
    MDPCG_INLINE Lanes entering() const {
        const Vector& given = part_.network.entering();
        return row < length(given) ? load(&given[row]) : all(0);
    }

  private:
    MDPCG_INLINE double* inbox(Index from) const {
        return &part_.workspaces[from].sent[(stage & 1) * 2 * width_];
    }
    MDPCG_INLINE double* outbox() const { return &workspace_.sent[(~stage & 1) * 2 * width_]; }

    MDPCG_INLINE bool next_stage() {
        const Network& network = part_.network;
        if (end > 0) part_.synchronise();
        stage += direction_;
        if (stage < 0 || stage == network.horizon()) return false;
        block_ = workspace_.first_block;
        next_ = network.links(stage);
        next_rows_ = network.next_rows(stage);
        side_ = side_rows_ ? &side_rows_->links[stage] : nullptr;
        end = stage * network.layout().slots() + starts_[block_];
        return true;
    }

    const Part& part_;
    ThreadWorkspace& workspace_;
    const SideRows* side_rows_;
    const Index* starts_;
    const Links *next_ = nullptr, *side_ = nullptr;
    Index width_, direction_, block_, next_rows_ = 0;
};

// After a forward sweep: writes what it sent to the side rows into the side entries of `rows`, and
// of `fill` if it sent that too.
MDPCG_INLINE void collect_aside(const Part& part, double* rows, double* fill = nullptr) {
    for (auto [i, end] = part.of(part.side ? part.side->padded() : 0); i < end; i += kLanes) {
        Lanes sent = all(0), filled = all(0);
        for (Index k = 0; k < part.count; ++k) {
            double* from = part.workspaces[k].sent_aside.data();
            if (fill)
                take_pairs(from + 2 * i, sent, filled);
            else
                sent += take(from + i);
        }
        store(rows + part.network.rows() + i, sent);
        if (fill) store(fill + part.network.rows() + i, filled);
    }
}

// After a forward sweep of a stationary network: adds what came back to its one stage to `rows`.
MDPCG_INLINE void collect_returns(const Part& part, double* rows) {
    const Index width = part.network.recurrence() ? part.network.rows() : 0;
    for (Index i = 0; i < width; i += kLanes)
        add_to(rows + i, take(&part.workspace().sent[2 * width + i]));
}

// Adds up a quantity over one thread's blocks of each stage, for `KernelRunner::stage_sum`.
struct StageSum {
    Lanes total;
    double* out;

    MDPCG_INLINE StageSum(const Part& part, Index which)
        : total(all(0)), out(&part.workspace().stage_sums[which]) {}

    MDPCG_INLINE void add(const Sweep& b, const Lanes& a) {
        total += a;
        if (!b.ends_stage()) return;
        out[2 * b.stage] = sum(total);
        total = all(0);
    }
};
