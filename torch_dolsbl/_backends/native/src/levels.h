// The prior on the variances: each row has one of a few levels, which form a Markov chain.
// It follows `_math/levels.py`.
#pragma once

#include "linalg.h"
#include "lines.h"

namespace dolsbl {

constexpr int level_count = 12;

template <class T>
constexpr T never = T(1e-7);

// The levels, from below the cavities' variance to above the strongest row.
template <class T>
void ladder(T* g, T typical, T strongest) {
    const T high = std::log(2 * strongest + 3 * typical);
    const T low = at_most(std::log(T(0.3) * typical), high - 8);
    g[0] = 0;
    for (int k = 1; k < level_count; ++k) {
        g[k] = std::exp(low + (high - low) * T(k - 1) / (level_count - 2));
    }
}

// The probability of a level just before a line starts.
template <class T>
T outset(T density, int level) {
    return level ? density / (level_count - 1) : 1 - density;
}

// A number for each move from a level to a level.
template <class T>
struct Transitions {
    static constexpr T off = T(0.35);  // the chance that a block ends

    T of[level_count][level_count];

    // exp(−τ|Δ log g|) for two values of τ, with about this share of the rows active.
    void set_first(T density) {
        const T on = off * density / (1 - density);
        T near[level_count], far[level_count];
        for (int k = 0; k < level_count; ++k) {
            near[k] = std::exp(T(-2.2) * T(k)), far[k] = std::exp(T(-0.6) * T(k));
            of[0][k] = k ? on / (level_count - 1) : 1 - on;
        }
        for (int i = 1; i < level_count; ++i) {
            T all_near = 0, all_far = 0;
            for (int j = 1; j < level_count; ++j) {
                all_near += near[std::abs(i - j)], all_far += far[std::abs(i - j)];
            }
            of[i][0] = off;
            for (int j = 1; j < level_count; ++j) {
                const int distance = std::abs(i - j);
                of[i][j] =
                    (1 - off) * lerp(near[distance] / all_near, far[distance] / all_far, T(0.03));
            }
        }
    }

    // Moves by `pace` towards what the counts suggest.
    void learn(const Transitions& counts, const Transitions& first, T pace) {
        constexpr T pool = 2, prior_count = 2;
        T ended = 0, active = 0;
        for (int i = 1; i < level_count; ++i) {
            ended += counts.of[i][0];
            for (int j = 0; j < level_count; ++j) active += counts.of[i][j];
        }
        const T seen_off = (ended + pool * off) / (active + pool);
        for (int i = 0; i < level_count; ++i) {
            T row[level_count], total = 0;
            for (int j = 0; j < level_count; ++j) {
                const T factor = !i ? 1 : j ? (1 - seen_off) / (1 - off) : seen_off / off;
                total += row[j] = counts.of[i][j] + prior_count * factor * first.of[i][j];
            }
            for (int j = 0; j < level_count; ++j) {
                of[i][j] = lerp(of[i][j], row[j] / total + never<T>, pace);
            }
        }
    }
};

// Forward and backward along the lines.
template <class T>
class Passes {
    using Levels = Vec<T>[level_count];

public:
    // `ends` holds the messages that enter the segments, forward ones first. Gives each row's
    // `context`: the probabilities of its levels but for its own likelihood, up to a factor.
    NOINLINE void run(const Lines<T>& lines, const Planes<T>& seen, const Transitions<T>& moves,
                      const Planes<T>& ends, T density, const Planes<T>& context,
                      Transitions<T>& counts) {
        for (Levels& row : counts_) std::fill_n(row, level_count, Vec<T>{});
        for (Index first = 0; first < lines.segments; first += lanes<T>) {
            Levels forward, backward;
            for (int k = 0; k < level_count; ++k) {
                lines.fold(seen_[0] + k, level_count, seen[k], first, 1);
                forward[k] = load(ends[k] + first),
                backward[k] = load(ends[level_count + k] + first);
            }
            lines.fold(linked_, 1, lines.linked(), first, 0);
            walk(lines.steps, moves, forward, backward);
            for (int k = 0; k < level_count; ++k) {
                lines.template unfold<false>(context[k], context_[0] + k, level_count, first);
                store(ends[k] + first, forward[k]),
                    store(ends[level_count + k] + first, backward[k]);
            }
        }
        for (int i = 0; i < level_count; ++i) {
            lines.hand_on(ends[i], ends[level_count + i], outset(density, i), 1);
            for (int j = 0; j < level_count; ++j)
                counts.of[i][j] = moves.of[i][j] * sum(counts_[i][j]);
        }
    }

private:
    Levels seen_[segment_length], before_[segment_length], context_[segment_length];
    Levels ahead_[segment_length], counts_[level_count];
    Vec<T> linked_[segment_length];

    // out[j] = Σᵢ matrix[i * down + j * across] in[i].
    static INLINE void multiply(Levels& out, const T* matrix, Index down, Index across,
                                const Levels& in) {
        Tile<T, level_count, 1> tile;
        tile.clear();
        tile.add(matrix, across, down, reinterpret_cast<const T*>(in), lanes<T>, level_count);
        UNROLL for (int j = 0; j < level_count; ++j) out[j] = tile.sums[j][0];
    }

    static INLINE void normalize(Levels& a) {
        Vec<T> total = {};
        UNROLL for (int k = 0; k < level_count; ++k) total += a[k];
        total = 1 / total;
        UNROLL for (int k = 0; k < level_count; ++k) a[k] *= total;
    }

    void walk(Index steps, const Transitions<T>& moves, Levels& forward, Levels& backward) {
        const T* matrix = reinterpret_cast<const T*>(&moves);
        for (Index t = 0; t < steps; ++t) {
            std::copy_n(forward, level_count, before_[t]);
            multiply(context_[t], matrix, level_count, 1, forward);
            UNROLL for (int k = 0; k < level_count; ++k) forward[k] = context_[t][k] * seen_[t][k];
            normalize(forward);
        }
        for (Index t = steps - 1; t >= 0; --t) {
            Vec<T> joint = {};
            UNROLL for (int k = 0; k < level_count; ++k) {
                context_[t][k] *= backward[k];
                ahead_[t][k] = backward[k] * seen_[t][k];
                joint += context_[t][k] * seen_[t][k];
            }
            multiply(backward, matrix, 1, level_count, ahead_[t]);
            normalize(backward);
            const Vec<T> scale = linked_[t] / joint;
            UNROLL for (int k = 0; k < level_count; ++k) ahead_[t][k] *= scale;
        }
        for (int i = 0; i < level_count; ++i) {
            Levels row = {};
            for (Index t = 0; t < steps; ++t) {
                UNROLL for (int j = 0; j < level_count; ++j) row[j] += before_[t][i] * ahead_[t][j];
            }
            UNROLL for (int j = 0; j < level_count; ++j) counts_[i][j] += row[j];
        }
    }
};

// Each row's probabilities of the levels, mixed with the share `keep` of what `out` holds.
template <class T>
void add_weights(const Planes<T>& out, T keep, const Planes<T>& context, const Planes<T>& seen,
                 Index N) {
    for (Index n = 0; n < N; n += lanes<T>) {
        Vec<T> joint[level_count], total = {};
        UNROLL for (int k = 0; k < level_count; ++k) total += joint[k] =
            load(context[k] + n) * load(seen[k] + n);
        total = (1 - keep) / total;
        UNROLL for (int k = 0; k < level_count; ++k) {
            store(out[k] + n,
                  keep > 0 ? keep * load(out[k] + n) + joint[k] * total : joint[k] * total);
        }
    }
}

// What one direction of a grid tells the other of each cell, beyond what all cells share.
template <class T>
void crossing(const Planes<T>& out, const Planes<T>& context, Index N) {
    Vec<T> means[level_count] = {};
    for (Index n = 0; n < N; n += lanes<T>) {
        Vec<T> total = {};
        for (int k = 0; k < level_count; ++k) total += load(context[k] + n);
        for (int k = 0; k < level_count; ++k) {
            const Vec<T> share = head(load(context[k] + n) / total, N - n);
            store(out[k] + n, share), means[k] += share;
        }
    }
    for (int k = 0; k < level_count; ++k) {
        const T factor = T(N) / sum(means[k]);
        for (Index n = 0; n < N; n += lanes<T>) store(out[k] + n, load(out[k] + n) * factor);
    }
}

}  // namespace dolsbl
