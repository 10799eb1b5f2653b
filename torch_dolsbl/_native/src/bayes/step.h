// The state of expectation propagation, where it starts, and one iteration.
// It follows `_bayes/ep/step.py`.
#pragma once

#include "bayes/caution.h"
#include "bayes/damping.h"
#include "bayes/diagnostics.h"
#include "bayes/noise.h"

namespace dolsbl {

template <class T, bool C>
struct State {
    Problem<T, C> problem;
    Index task = 0, k = 0;

    Sites<T, C> sites;
    Posterior<T>& posterior = sites.posterior;
    Noise<T> noise;
    Snapshots<T, C> snapshots;
    Chain<T>* chains;  // these two, for each direction
    Amplitudes<T, C>* amplitudes;
    Gaussians<T, C> messages;  // to θ
    Answer<T, C> answer;
    T* log_odds;  // of each row, if the caller has given any
    T step = 0;
    Diagnostics<T> diagnostics = {};

    State(Arena& arena, const Call& call)
        : problem(arena, call),
          sites(arena, problem.cols, row_room<T>(call.N)),
          noise(arena, call.M),
          snapshots(arena, call),
          chains(arena.objects<Chain<T>>(Lines<T>::directions(call), Lines<T>::room(call))),
          amplitudes(arena.objects<Amplitudes<T, C>>(Lines<T>::directions(call), problem.cols,
                                                     Lines<T>::room(call))),
          messages(arena, problem.cols, row_room<T>(call.N)),
          answer(arena, call.N, problem.cols),
          log_odds(bayes_settings(call).has_odds ? arena.array<T>(row_room<T>(call.N)) : nullptr) {}
};

// With a thread's scratch.
template <class T, bool C>
class Propagation {
public:
    Propagation(Arena& arena, const Call& call)
        : call_(call),
          M(call.M),
          N(call.N),
          held_(Problem<T, C>::snapshots_held(call)),
          directions_(Lines<T>::directions(call)),
          density_(std::min(T(0.5), T(FIRST_DENSITY) * T(directions_ * M) / T(N))),
          nonnegative_(bayes_settings(call).nonnegative),
          lines_{{arena, call, false}, {arena, call, true}},
          cavity_(arena, N, held_),
          tilted_(arena, cavity_),
          down_(arena, directions_ > 1 ? LEVELS : 0, row_room<T>(N)) {}

    void prepare() {
        for (Index d = 0; d < directions_; ++d) lines_[d].prepare();
        first_.set_first(density_, T(nonnegative_ ? POSITIVE_BLOCK_ENDS : BLOCK_ENDS));
    }

    bool resumes() const { return bayes_settings(call_).resumes; }

    // Equal variances unless it resumes, and no correlation.
    template <class Dictionary>
    NOINLINE void start(State<T, C>& s, const Dictionary& H) const {
        constexpr T eps = Limits<T>::epsilon();
        const bool may_fail = bayes_settings(call_).bad_sensors;
        const T asked = T(bayes_settings(call_).first_noise), lam = s.problem.lam;
        const T first = resumes()   ? call_.option<T>(s.task, 0)
                        : asked > 0 ? asked
                                    : s.snapshots.first_level(lam);
        s.noise.start(at_least(call_.noise_var.given() ? lam : first, eps * eps), H.pooled);
        s.snapshots.weigh(s.noise.level, 1, T(M));
        for (Index m = 0; m < M; ++m) {
            const T peak = H.peak(m);
            s.noise.may_fail[m] = may_fail && peak < T(M < N ? ALONE : ALONE_IN_A_BASIS);
            s.noise.stake[m] = H.pooled ? std::max(2 * peak, 1 / (T(FEW_BAD) * T(M))) : 1;
        }
        s.sites.start(M, N, held_);
        for (Index n = 0; n < N && resumes(); ++n)
            s.posterior.gamma[n] = call_.option<T>(s.task, 1 + n);
        for (Index n = 0; n < N && s.log_odds; ++n)
            s.log_odds[n] = call_.option<T>(s.task, (resumes() ? 1 + N : 0) + n);
        for (Index d = 0; d < directions_; ++d) {
            s.chains[d].start(first_, density_);
            s.amplitudes[d].start(held_);
            s.amplitudes[d].overlap = H.overlap(lines_[d].lag);
        }
        s.messages.fill(held_, 0);
        s.answer.start();
        s.step = T(bayes_settings(call_).bold && !H.product ? LONGEST_STEP : USUAL_STEP);
        ask(s, H);
    }

    // Gives what `tol` bounds. The numbers are those of "An iteration" in docs/bayes.md.
    NOINLINE T step(State<T, C>& s, const DictionaryBase<T>& H) {
        const T* weight = s.snapshots.weight;
        const T old_step = s.step, old_level = s.noise.as_white(s.snapshots.noise),
                numbers = s.snapshots.numbers;
        const T floor = noise_floor(s.posterior.gamma, N, M);
        // 1. The cavities.
        cavity_.find(s.sites, weight, std::max<Index>(M - N, 0));
        const T least =
            H.product ? cautious_noise(s.k, s.noise, cavity_.scale) / s.snapshots.noise : 0;
        if (H.product) widen(s.k, s.sites, cavity_, numbers, H);
        // 2. Each amplitude, as the other rows predict it.
        predict(s, H);
        // 3. The tilted distributions.
        const T error = tilt(s, H);
        // 4. The sites move towards the tilted moments.
        const Movement<T> moved = s.answer.record(s.k, s.sites, tilted_, weight);
        s.step = adapt(s.k, s.step, moved, error);
        const T rate = learning_rate(s.step);
        const T unresolved =
            update(s.sites, cavity_, tilted_, H, s.step, std::pow(cavity_.scale, rate - 1));
        // 5. What is learned.
        learn_priors(s, rate);
        const T known = call_.noise_var.given() ? s.problem.lam : Limits<T>::quiet_NaN();
        s.noise.learn(s.snapshots, known, cavity_.scale, rate);
        if (std::isnan(known)) s.noise.level = at_least(s.noise.level, least);
        if (H.product && s.k < TRUSTED_SENSORS) std::fill_n(s.noise.wanted, M, T(1));
        const bool coherent =
            s.amplitudes[0].coherent() || s.amplitudes[directions_ - 1].coherent();
        s.snapshots.learn(s.noise.level, s.noise.kappa, s.posterior, unresolved, coherent);
        ask(s, H);
        // 6. How far the answer has moved.
        const T rise =
            std::log(s.noise.as_white(s.snapshots.noise) / old_level) / learning_rate(old_step);
        const T change = s.answer.change(s.k, moved, error, old_step, rise);
        diagnose(s, H, numbers, floor);
        return change;
    }

private:
    const Call& call_;
    const Index M, N, held_, directions_;
    const T density_;  // the share of the rows that are active, before anything is learned
    const bool nonnegative_;
    Lines<T> lines_[2];
    Cavity<T, C> cavity_;
    Tilted<T, C> tilted_;
    Passes<T> passes_[2];
    Transitions<T> first_, counts_[2];
    Planes<T> down_;  // the contexts down a grid's columns

    // The λ that the next posterior is for.
    void ask(State<T, C>& s, const DictionaryBase<T>& H) const {
        s.noise.ask(s.snapshots, least_noise(H, s.posterior.gamma, N, M));
        s.posterior.lam = s.noise.lam[0];
    }

    void predict(State<T, C>& s, const DictionaryBase<T>& H) {
        tilted_.predicted.fill(held_, 1);
        for (Index d = 0; d < directions_; ++d) {
            const Amplitudes<T, C>& theta = s.amplitudes[d];
            // Without a correlation the rows tell each other nothing. The first is learned later.
            if (s.k <= LEARN_FROM || theta.coherent()) continue;
            smooth(tilted_.predicted, s.messages, held_, theta.correlation, theta.ends, lines_[d]);
        }
        if (nonnegative_)
            tilted_.predicted.move(s.snapshots.mean, s.snapshots.left(), H.energy, held_, N);
    }

    // Gives the squared error that the variances predict.
    T tilt(State<T, C>& s, const DictionaryBase<T>& H) {
        const T numbers = s.snapshots.numbers;
        tilted_.weigh(s.snapshots.weight, numbers, s.log_odds);
        const Planes<T>&weights = tilted_.weights, &seen = tilted_.seen;
        for (Index d = 0; d < directions_; ++d) {
            const Chain<T>& chain = s.chains[d];
            passes_[d].run(lines_[d], seen, chain.transitions, chain.ends, density_,
                           d ? down_ : weights, counts_[d]);
        }
        if (directions_ > 1) {
            cross(weights, down_, seen, N, passes_[0].mean_context, lines_[0].places());
        } else {
            set_weights(weights, seen, N, [&](int k, Index n) { return load(weights[k] + n); });
        }
        return tilted_.moments(numbers, H.energy) + cavity_.typical;
    }

    void diagnose(State<T, C>& s, const DictionaryBase<T>& H, T numbers, T floor) const {
        Vec<T> widest = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            widest = at_least(load(H.energy + n) > 0 ? load(cavity_.v + n) : Vec<T>{}, widest);
        }
        const T least = *std::min_element(s.noise.wanted, s.noise.wanted + M);
        T at_stake = 0;
        for (Index m = 0; m < M; ++m) {
            if (s.noise.wanted[m] > T(SUSPECT_SENSOR) * least) at_stake += s.noise.stake[m];
        }
        const T dimensions = s.posterior.noise_share;
        s.diagnostics = {dimensions,
                         dimensions * numbers,
                         s.answer.relative_error,
                         largest(widest) / cavity_.typical,
                         floor / least,
                         s.noise.misfit,
                         at_stake};
    }

    // The messages to θ, the transitions and ρ.
    void learn_priors(State<T, C>& s, T rate) {
        const T left = s.snapshots.left();
        const bool sparse = !nonnegative_ && bayes_settings(call_).first_noise != LOW_NOISE;
        tilted_.send(s.messages, s.snapshots.mean, left, s.k > LEARN_FROM ? s.step : 1);
        for (Index d = 0; d < directions_ && s.k >= LEARN_FROM; ++d) {
            counts_[d].count_as_idle(tilted_.shows, at_most(T(TO_NOISE) * s.noise.level, T(1)));
            if (sparse) counts_[d].favour_idle(s.posterior.noise_share / T(M));
            s.chains[d].transitions.learn(counts_[d], first_, rate);
            Amplitudes<T, C>& theta = s.amplitudes[d];
            if (theta.coherent()) continue;
            // More snapshots do not average out the errors that overlapping columns share.
            const T independent = 1 / (1 / s.snapshots.numbers + 2 * theta.overlap);
            Number<T, C> seen = correlation(cavity_.r, cavity_.energy, cavity_.v, tilted_.power,
                                            s.snapshots.weight, held_, independent, lines_[d]);
            // The mean alone makes neighbours alike.
            if (nonnegative_) seen.re = at_least(1 - (1 - seen.re) / left, T(0));
            theta.correlation = lerp(theta.correlation, seen, rate);
        }
    }
};

}  // namespace dolsbl
