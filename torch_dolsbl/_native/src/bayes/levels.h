// The prior on the variances: each row has one of a few levels, which form a Markov chain.
// It follows `_bayes/ep/levels.py`.
#pragma once

#include "bayes/lines.h"
#include "linalg/matrices.h"

namespace dolsbl {
// The levels, from below the cavities' variance to above the strongest row.
template <class T>
void space_levels(T* g, T typical, T strongest) {
    const T high = std::log(T(TOP_PER_ROW) * strongest + T(TOP_PER_CAVITY) * typical);
    const T low = at_most(std::log(T(LOWEST_LEVEL) * typical), high - T(LEAST_SPAN));
    g[0] = 0;
    for (int k = 1; k < LEVELS; ++k) {
        g[k] = std::exp(low + (high - low) * T(k - 1) / (LEVELS - 2));
    }
}

// From 0 to 1, how far rows of so many real `numbers` tell a level from zero.
template <class T>
T visible(T g, T typical, T numbers) {
    const T ratio = at_most(g / typical, T(1e3)),
            height = ratio * ratio * (T(VISIBLE_BASE) + T(VISIBLE_PER_NUMBER) * numbers);
    return 1 - 1 / (1 + height * height);
}

// The probability of a level just before a line starts.
template <class T>
T initial(T density, int level) {
    return level ? density / (LEVELS - 1) : 1 - density;
}

// A number for each move from a level to a level.
template <class T>
struct Transitions {
    T of[LEVELS][LEVELS];

    // exp(−τ|Δ log g|), with about this share of the rows active. A block ends with the chance
    // `off`.
    void set_first(T density, T off) {
        const T on = off * density / (1 - density);
        for (int k = 0; k < LEVELS; ++k) of[0][k] = k ? on / (LEVELS - 1) : 1 - on;
        for (int i = 1; i < LEVELS; ++i) {
            T total = 0;
            for (int j = 1; j < LEVELS; ++j)
                total += of[i][j] = std::exp(T(-LEVEL_DECAY) * T(std::abs(i - j)));
            for (int j = 1; j < LEVELS; ++j) of[i][j] *= (1 - off) / total;
            of[i][0] = off;
        }
    }

    // Of counts: this `share` of the moves to levels that cannot be seen goes to level 0.
    void count_as_idle(const T* visible, T share) {
        for (T* row : of) {
            for (int j = 1; j < LEVELS; ++j) {
                const T moved = row[j] * share * (1 - visible[j]);
                row[j] -= moved, row[0] += moved;
            }
        }
    }

    // Of counts: the sampler's belief that blocks are rare, where `left` of the M dimensions are
    // left to the noise.
    void favour_idle(T left) {
        T starts = 0;
        for (int j = 1; j < LEVELS; ++j) starts += of[0][j];
        of[0][0] *= 1 + T(IDLE_STAYS) * left * left * starts / (starts + T(FEW_STARTS));
    }

    // Moves by `rate` towards what the counts suggest. All levels share what they see of
    // blocks' ends.
    void learn(const Transitions& counts, const Transitions& first, T rate) {
        constexpr T prior_count = T(PRIOR_COUNT);
        const T off = first.of[1][0];
        T ended = 0, active = 0;
        for (int i = 1; i < LEVELS; ++i) {
            ended += counts.of[i][0];
            for (int j = 0; j < LEVELS; ++j) active += counts.of[i][j];
        }
        const T seen_off = (ended + prior_count * off) / (active + prior_count);
        for (int i = 0; i < LEVELS; ++i) {
            T row[LEVELS], total = 0;
            for (int j = 0; j < LEVELS; ++j) {
                const T factor = !i ? 1 : j ? (1 - seen_off) / (1 - off) : seen_off / off;
                total += row[j] = counts.of[i][j] + prior_count * factor * first.of[i][j];
            }
            for (int j = 0; j < LEVELS; ++j) {
                of[i][j] = lerp(of[i][j], row[j] / total + T(NEVER), rate);
            }
        }
    }
};

// Forward and backward along the lines.
template <class T>
class Passes {
    using Levels = Vec<T>[LEVELS];

public:
    T mean_context[LEVELS] = {};  // of the last run, over the rows and the segments' padding

    // `ends` holds the messages that enter the segments, forward ones first. Gives each row's
    // `context`: the probabilities of its levels but for its own likelihood.
    NOINLINE void run(const Lines<T>& lines, const Planes<T>& seen, const Transitions<T>& moves,
                      const Planes<T>& ends, T density, const Planes<T>& context,
                      Transitions<T>& counts) {
        for (Levels& row : counts_) std::fill_n(row, LEVELS, Vec<T>{});
        Levels totals = {};
        for (Index first = 0; first < lines.segments; first += lanes<T>) {
            Levels forward, backward;
            for (int k = 0; k < LEVELS; ++k) {
                lines.fold(seen_[0] + k, LEVELS, seen[k], first, 1);
                forward[k] = load(ends[k] + first), backward[k] = load(ends[LEVELS + k] + first);
            }
            lines.fold(linked_, 1, lines.linked(), first, 0);
            walk(lines.steps, moves, forward, backward);
            for (Index t = 0; t < lines.steps; ++t) {
                normalize(context_[t]);
                const Index filled = lines.count * lines.pieces - first;
                for (int k = 0; k < LEVELS; ++k) totals[k] += head(context_[t][k], filled);
            }
            for (int k = 0; k < LEVELS; ++k) {
                lines.template unfold<false>(context[k], context_[0] + k, LEVELS, first);
                store(ends[k] + first, forward[k]);
                store(ends[LEVELS + k] + first, backward[k]);
            }
        }
        for (int i = 0; i < LEVELS; ++i) {
            mean_context[i] = sum(totals[i]) / T(lines.places());
            lines.hand_on(ends[i], ends[LEVELS + i], initial(density, i), 1);
            for (int j = 0; j < LEVELS; ++j) {
                counts.of[i][j] = moves.of[i][j] * sum(counts_[i][j]);
            }
        }
    }

private:
    Levels seen_[SEGMENT], before_[SEGMENT], context_[SEGMENT];
    Levels ahead_[SEGMENT], counts_[LEVELS];
    Vec<T> linked_[SEGMENT];

    // out[j] = Σᵢ matrix[i * down + j * across] in[i].
    static INLINE void multiply(Levels& out, const T* matrix, Index down, Index across,
                                const Levels& in) {
        Tile<T, LEVELS, 1> tile;
        tile.clear();
        tile.add(matrix, across, down, reinterpret_cast<const T*>(in), lanes<T>, LEVELS);
        UNROLL for (int j = 0; j < LEVELS; ++j) out[j] = tile.sums[j][0];
    }

    static INLINE void normalize(Levels& a) {
        Vec<T> total = {};
        UNROLL for (int k = 0; k < LEVELS; ++k) total += a[k];
        total = 1 / total;
        UNROLL for (int k = 0; k < LEVELS; ++k) a[k] *= total;
    }

    void walk(Index steps, const Transitions<T>& moves, Levels& forward, Levels& backward) {
        const T* matrix = reinterpret_cast<const T*>(&moves);
        for (Index t = 0; t < steps; ++t) {
            std::copy_n(forward, LEVELS, before_[t]);
            multiply(context_[t], matrix, LEVELS, 1, forward);
            UNROLL for (int k = 0; k < LEVELS; ++k) forward[k] = context_[t][k] * seen_[t][k];
            normalize(forward);
        }
        for (Index t = steps - 1; t >= 0; --t) {
            Vec<T> joint = {};
            UNROLL for (int k = 0; k < LEVELS; ++k) {
                context_[t][k] *= backward[k];
                ahead_[t][k] = backward[k] * seen_[t][k];
                joint += context_[t][k] * seen_[t][k];
            }
            multiply(backward, matrix, 1, LEVELS, ahead_[t]);
            normalize(backward);
            const Vec<T> scale = linked_[t] / joint;
            UNROLL for (int k = 0; k < LEVELS; ++k) ahead_[t][k] *= scale;
        }
        for (int i = 0; i < LEVELS; ++i) {
            // From here the sums are never denormal, which some processors are slow at.
            Levels row;
            std::fill_n(row, LEVELS, splat(T(1e-30)));
            for (Index t = 0; t < steps; ++t) {
                UNROLL for (int j = 0; j < LEVELS; ++j) row[j] += before_[t][i] * ahead_[t][j];
            }
            UNROLL for (int j = 0; j < LEVELS; ++j) counts_[i][j] += row[j];
        }
    }
};

// Each row's probabilities of the levels, from its likelihood and from `context(level, n)`.
template <class T, class Context>
void set_weights(const Planes<T>& out, const Planes<T>& seen, Index N, Context context) {
    for (Index n = 0; n < N; n += lanes<T>) {
        Vec<T> joint[LEVELS], total = {};
        for (int k = 0; k < LEVELS; ++k) total += joint[k] = context(k, n) * load(seen[k] + n);
        total = 1 / total;
        for (int k = 0; k < LEVELS; ++k) store(out[k] + n, joint[k] * total);
    }
}

// The same for a grid's cells, whose row and column are independent witnesses. `out` holds the
// contexts along the rows, and `mean_along` is their mean over that many `places`.
template <class T>
void cross(const Planes<T>& out, const Planes<T>& down, const Planes<T>& seen, Index N,
           const T* mean_along, Index places) {
    T factor[LEVELS];
    for (int k = 0; k < LEVELS; ++k) {
        Vec<T> total = {};
        for (Index n = 0; n < N; n += lanes<T>) total += head(load(down[k] + n), N - n);
        factor[k] = 1 / (mean_along[k] + (sum(total) + T(places - N) / LEVELS) / T(places));
    }
    set_weights(out, seen, N, [&](int k, Index n) {
        return load(out[k] + n) * load(down[k] + n) * factor[k] + T(NEVER) * T(NEVER);
    });
}

// The transitions along one direction, and the messages that enter its segments.
template <class T>
struct Chain {
    Transitions<T> transitions;
    Planes<T> ends;

    Chain(Arena& arena, Index segments) : ends(arena, 2 * LEVELS, segments) {}

    void start(const Transitions<T>& first, T density) {
        transitions = first;
        for (int k = 0; k < 2 * LEVELS; ++k) {
            std::fill_n(ends[k], ends.stride, k < LEVELS ? initial(density, k) : 1);
        }
    }
};

}  // namespace dolsbl
