// A multifrontal Cholesky factorisation, and its solves. See `Kernels` for the contracts.

// An element as the sum of weight * column * column'.
struct WeightedColumns {
    const double *values, *weights;
    Index count;
    View<Node> rows;
};

// Under a price on the state's mass, the columns' spread about their mean counts in full, and the
// mean only as far as the price lets the mass move. In that form nothing cancels.
MDPCG_INLINE WeightedColumns columns_of(const Elements& elements, Index e, const FactorInput& input,
                                        FactorStorage& storage) {
    const Element& element = elements.all[e];
    const View<Node> rows = elements.nodes[e];
    const double* values = &elements.values[element.first_value];
    double *weights = storage.weights.data(), spread = 0;
    for (Index c = 0; c < element.slots; ++c) {
        spread += weights[c] = input.inverse_hessian[elements.slots[element.first_slot + c]];
    }
    if (element.priced_row == kNoNode) return {values, weights, element.slots, rows};

    double* centred = storage.centred.data();
    const double per_spread = spread > 0 ? 1 / spread : 0;
    // The last block comes first, since what it stores past a column's end must be overwritten.
    for (Index i = (rows.size - 1) / kLanes * kLanes; i >= 0; i -= kLanes) {
        Lanes mean = all(0);
        for (Index c = 0; c < element.slots; ++c) {
            mean += (weights[c] * per_spread) * load(values + c * rows.size + i);
        }
        for (Index c = 0; c < element.slots; ++c) {
            store(centred + c * rows.size + i, load(values + c * rows.size + i) - mean);
        }
        store(centred + element.slots * rows.size + i, mean);
    }
    weights[element.slots] = spread / (1 + input.price_slope[element.priced_row] * spread);
    return {centred, weights, element.slots + 1, rows};
}

// `diagonal` is by the front's row.
MDPCG_INLINE void scatter(const WeightedColumns& element, double* matrix, Index stride,
                          double* diagonal) {
    const Index size = element.rows.size;
    const Node* rows = element.rows.data;
    for (Index a = 0; a < size; ++a) {
        double* column = matrix + rows[a] * stride;
        if (element.count == 1) {
            const double factor = element.weights[0] * element.values[a];
            diagonal[rows[a]] += factor * element.values[a];
            for (Index b = a; b < size; ++b) column[rows[b]] += factor * element.values[b];
            continue;
        }
        for (Index b = a; b < size; b += kLanes) {
            Lanes total = all(0);
            const double* values = element.values;
            for (Index c = 0; c < element.count; ++c, values += size) {
                total += (element.weights[c] * values[a]) * load(values + b);
            }
            if (b == a) diagonal[rows[a]] += lane_of(total, 0);
            MDPCG_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
                if (b + lane >= size) break;
                column[rows[b + lane]] += lane_of(total, lane);
            }
        }
    }
}

inline void add_elements(const Fronts& fronts, const Front& front, const FactorInput& input,
                         FactorStorage& storage) {
    double *matrix = &storage.matrices[front.matrix], *diagonal = storage.local.data();
    for (Index e = front.first_element; e < front.first_wide; ++e) {
        scatter(columns_of(fronts.elements, e, input, storage), matrix, front.stride(), diagonal);
    }
    constexpr Index pitch = kLanes * Fronts::kPanelColumns;
    double* panel = storage.panel.data();
    Index depth = 0;
    for (Index e = front.first_wide; e < front.end_element; ++e) {
        const WeightedColumns element = columns_of(fronts.elements, e, input, storage);
        for (Index c = 0; c < element.count; ++c) {
            double* column = panel + depth * kLanes;
            for (Index block = 0; block < front.blocks(); ++block)
                store(column + block * pitch, all(0));
            const double root = std::sqrt(element.weights[c]);
            for (Index k = 0; k < element.rows.size; ++k) {
                const std::size_t row = element.rows[k];
                const double value = root * element.values[c * element.rows.size + k];
                column[row / kLanes * pitch + row % kLanes] = value;
                diagonal[row] += value * value;
            }
            if (++depth < Fronts::kPanelColumns) continue;
            add_square(front, matrix, 0, panel, pitch, std::exchange(depth, 0), 1);
        }
    }
    if (depth > 0) add_square(front, matrix, 0, panel, pitch, depth, 1);
}

// Adds a child's Schur complement to its parent, a strip of columns at a time.
inline void add_child(const Fronts& fronts, const Front& child, const double* from, double* to,
                      Index stride) {
    constexpr Index kStrip = 24;  // as many columns of both as the nearest cache keeps apart
    const Node* in_parent = &fronts.rest_in_parent[child.first_rest];
    const Index own_stride = child.stride();
    const Run *first = &fronts.runs[child.first_run],
              *end = first + (child.end_run - child.first_run);
    for (Index strip = child.pivots; strip < child.rows; strip += kStrip) {
        while (first->source + first->end_lane <= strip) ++first;
        for (const Run* run = first; run < end; ++run) {
            const Lanes inside = if_less(lane_numbers(), all(run->first_lane), all(0),
                                         all(run->end_lane) - lane_numbers());
            const Index last = std::min<Index>(strip + kStrip, run->source + run->end_lane);
            const double* source = from + strip * own_stride + run->source;
            double* target = to + run->target;
            for (Index column = strip; column < last; ++column, source += own_stride) {
                add_to(target + in_parent[column - child.pivots] * stride,
                       if_positive(inside, load(source), all(0)));
            }
        }
    }
}

// Each diagonal entry grows by this share, which keeps the matrix definite despite its rounding.
inline constexpr double kDiagonalShift = 1e-15;

inline void factor_fronts(const Fronts& fronts, Index first, Index end, const FactorInput& input,
                          FactorStorage& storage) {
    double *matrices = storage.matrices.data(), *local = storage.local.data();
    for (Index f = first; f < end; ++f) {
        const Front& front = fronts.all[f];
        double *matrix = matrices + front.matrix, *diagonal = &storage.diagonal[front.first_pivot];
        const Index stride = front.stride(), height = front.blocks() * kLanes;
        for (Index column = 0; column < height; column += kLanes) {
            store(local + column, all(0));
            for (Index row = column; row < height; row += kLanes) {
                MDPCG_UNROLL for (int c = 0; c < kLanes; ++c)
                    store(matrix + (column + c) * stride + row, all(0));
            }
        }
        add_elements(fronts, front, input, storage);
        for (Index p = 0; p < front.pivots; ++p) {
            const Index side = fronts.row_of_pivot[front.first_pivot + p] - input.first_side;
            const double own = side < 0 ? input.state_diagonal : input.side_diagonal[side];
            diagonal[p] += local[p] + own;
            matrix[p * stride + p] += own + kDiagonalShift * diagonal[p];
        }
        const Node* rest = fronts.rest.data() + front.first_rest;
        for (Index i = front.pivots; i < front.rows; ++i) storage.diagonal[*rest++] += local[i];
        for (Node c = front.first_child; c != kNoNode; c = fronts.all[c].next_sibling) {
            add_child(fronts, fronts.all[c], matrices + fronts.all[c].matrix, matrix, stride);
        }
        eliminate(front, matrix, diagonal, &storage.factor[front.factor]);
    }
}

inline void solve_fronts(const Fronts& fronts, FactorStorage& storage, double* x) {
    double* local = storage.local.data();
    for (const Front& front : fronts.all) {
        substitute_forward(front, &storage.factor[front.factor], x + front.first_pivot, local);
        const Node* rest = fronts.rest.data() + front.first_rest;
        for (Index i = front.pivots; i < front.rows; ++i) x[*rest++] -= local[i];
    }
    for (Index f = length(fronts.all) - 1; f >= 0; --f) {
        const Front& front = fronts.all[f];
        for (Index i = 0; i < front.rows; i += kLanes) store(local + i, all(0));
        const Node* rest = fronts.rest.data() + front.first_rest;
        for (Index i = front.pivots; i < front.rows; ++i) local[i] = x[*rest++];
        substitute_backward(front, &storage.factor[front.factor], x + front.first_pivot, local);
    }
}
