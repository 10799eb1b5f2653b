// The collapsed Gibbs sampler over supports: a few chains, run in epochs until they agree.
// `_bayes/gibbs.py` states the model and hands the problems over, with Y at unit power.
#pragma once

#include "bayes/gibbs/moves.h"
#include "bayes/gibbs/variances.h"
#include "engine/loop.h"

namespace dolsbl {

// A thread's worker. It takes one problem at a time.
template <bool C>
class Sampler {
    // A task's options: these four, the variance of each row that starts active, each κ, and any
    // prior log odds of the rows.
    enum { first_noise, spare_energy, spare_snapshots, budget, first_variances };

public:
    Sampler(Arena& arena, Job* job)
        : job_(*job),
          call_(job->call),
          N(call_.N),
          L(call_.L),
          problem_(arena, call_),
          columns_(arena, call_),
          moves_(arena, call_, columns_),
          variances_(arena, call_, columns_),
          chains_(arena.objects<MarkovChain<C>>(CHAINS, call_)),
          ones_(arena.array<double>(N)) {}

    void prepare() {
        moves_.pattern.prepare();
        std::fill_n(ones_, N, 1);
    }

    // A short piece of work. False once there is none left.
    bool advance() {
        if (task_ < 0) return claim();
        if (!columns_.ready()) {
            columns_.advance();
        } else if (!length_) {
            start();
        } else {
            MarkovChain<C>& chain = chains_[turn_ % CHAINS];
            sweep(chain);
            round_ += work(chain.K, std::exchange(moves_.fit.switches, 0));
            if (++turn_ % CHAINS == 0) end_round();
        }
        return true;
    }

private:
    Job& job_;
    const Call& call_;
    const Index N, L;
    Problem<double, C> problem_;
    Columns<C> columns_;
    Moves<C> moves_;
    Variances<C> variances_;
    MarkovChain<C>* chains_;
    double* ones_;
    Index task_ = -1, length_ = 0, turn_ = 0,
          sweeps_ = 0;  // the epoch's length, and the sweeps before it
    Index stored_ = 0, thinning_ = 1;
    double left_ = 0, round_ = 0;  // of the budget, and the work of this sweep of all chains

    double option(Index which) const { return call_.option<double>(task_, which); }

    bool claim() {
        if (job_.claimed >= call_.problems) return false;
        const Index task = job_.claimed++;
        if (task >= call_.problems) return false;
        if (!call_.shares_H || !columns_.ready()) columns_.start(call_.H.of<double>(task));
        task_ = problem_.index = task, length_ = 0;
        return true;
    }

    // Half of the chains start from EP's support, and the others from none.
    NOINLINE void start() {
        const Strided<double> y = call_.y.of<double>(task_);
        for (Index l = 0; l < L; ++l) {
            for (Index m = 0; m < call_.M; ++m)
                variances_.Yt.set(l, m, {y.re(m, l), C ? y.im(m, l) : 0});
            columns_.correlate(moves_.fit.YhH.from(l), variances_.Yt.from(l), 1);
        }
        variances_.spare_energy = option(spare_energy),
        variances_.spare_snapshots = option(spare_snapshots);
        Offsets& offsets = moves_.fit.offsets;
        offsets.energy = 0;
        for (Index l = 0; l < L; ++l) {
            offsets.kappa[l] = option(first_variances + N + l);
            offsets.energy += offsets.kappa[l] * offsets.kappa[l];
        }
        moves_.fit.forget();
        for (Index n = 0; n < N && bayes_settings(call_).has_odds; ++n)
            moves_.pattern.hints[n] = option(first_variances + N + L + n);
        for (Index i = 0; i < CHAINS; ++i) {
            MarkovChain<C>& chain = chains_[i];
            chain.random = Random(std::uint64_t(i));
            chain.K = 0, chain.lam = i % 2 ? 1 : at_least(option(first_noise), LEAST_NOISE);
            double total = variances_.usual_centre();
            for (Index n = 0; n < N && i % 2 == 0 && chain.K < moves_.fit.capacity; ++n) {
                const double g = option(first_variances + n);
                if (g > 0) chain.rows[chain.K] = n, total += chain.log_g[chain.K++] = std::log(g);
            }
            chain.centre = total / double(chain.K + 1), chain.spread = 1;
        }
        sweeps_ = 0, left_ = option(budget), round_ = 0;
        begin_epoch(BURN_IN);
    }

    void begin_epoch(Index length) {
        length_ = length, turn_ = stored_ = 0;
        Index most = 0;
        for (Index i = 0; i < CHAINS; ++i)
            chains_[i].clear_sums(), most = std::max(most, chains_[i].K);
        const Index room = bayes_settings(call_).room_for_draws;
        thinning_ = ceil_div(length * CHAINS * 3 * (most + 1), std::max<Index>(room, 1));
    }

    void sweep(MarkovChain<C>& chain) {
        if (turn_ / CHAINS % thinning_ == 0) keep(chain);
        const double log_prior = moves_.pattern.reset(chain.rows, chain.K, chain.random);
        double log_likelihood = 0;
        const double drawn =
            variances_.update(chain, moves_.fit.YhH, moves_.fit.offsets, log_likelihood);
        const double score = log_prior + log_likelihood;
        chain.noise += chain.lam, chain.score += score, chain.score_squares += score * score;
        // While it burns in, a chain cools no faster than reaches EP's λ in time.
        const double first = at_least(option(first_noise), LEAST_NOISE);
        const double left = 1 - double(turn_ / CHAINS + 1) / (COOLING * double(BURN_IN));
        const bool cooling = !sweeps_ && left > 0;
        chain.lam = call_.noise_var.given() ? first : at_least(drawn, LEAST_NOISE);
        if (cooling && turn_ % 2) chain.lam = at_least(chain.lam, std::pow(first, 1 - left));
        moves_.sweep(chain);
    }

    // A state as K, λ, the rows and their variances. The first number of all counts those that
    // follow.
    void keep(const MarkovChain<C>& chain) {
        const Index room = bayes_settings(call_).room_for_draws;
        if (stored_ + 3 + 2 * chain.K > room) return;
        double* const buffer = static_cast<double*>(call_.details[1]) + task_ * room;
        double* out = buffer + 1 + stored_;
        *out++ = double(chain.K), *out++ = chain.lam;
        for (Index i = 0; i < chain.K; ++i) {
            const double scale = columns_.H.scale[chain.rows[i]];
            out[i] = double(chain.rows[i]),
            out[chain.K + i] = std::exp(chain.log_g[i]) / (scale * scale);
        }
        buffer[0] = double(stored_ += 2 + 2 * chain.K);
    }

    // A chain whose log posterior stays far below the best one's is caught in a mode of no weight.
    // It joins that chain. Gives whether any did.
    bool rescue() {
        const double count = double(length_);
        const auto lower = [](const auto& a, const auto& b) { return a.score < b.score; };
        const MarkovChain<C>& best = *std::max_element(chains_, chains_ + CHAINS, lower);
        const double mean = best.score / count;
        const double deviation =
            std::sqrt(at_least(best.score_squares / count - mean * mean, double(0)));
        bool any = false;
        for (Index i = 0; i < CHAINS; ++i) {
            if (chains_[i].score / count >= mean - STUCK_NATS - STUCK_DEVIATIONS * deviation)
                continue;
            chains_[i].join(best), any = true;
        }
        return any;
    }

    // The variance of x between the chains over that within them: R̂² − 1 of Gelman and Rubin, with
    // the variances summed over the rows.
    double disagreement() const {
        double between = 0, within = 0;
        for (Index n = 0; n < N; ++n) {
            for (Index l = 0; l < L; ++l) {
                const Number<double, C> all = pooled(l, n);
                for (Index i = 0; i < CHAINS; ++i) {
                    const Number<double, C> own = chains_[i].x.at(l, n) * (1 / double(length_));
                    between += abs2(own - all) / double(CHAINS - 1),
                        within -= abs2(own) / double(CHAINS);
                }
            }
            within += pooled(&MarkovChain<C>::squares, n);
        }
        return between / at_least(within, LEAST_NOISE);
    }

    Number<double, C> pooled(Index l, Index n) const {
        Number<double, C> total = {};
        for (Index i = 0; i < CHAINS; ++i) total = total + chains_[i].x.at(l, n);
        return total * (1 / double(CHAINS * length_));
    }

    double pooled(double* MarkovChain<C>::* sums, Index n) const {
        double total = 0;
        for (Index i = 0; i < CHAINS; ++i) total += (chains_[i].*sums)[n];
        return total / double(CHAINS * length_);
    }

    // Of a sweep, in the units of `review/budget.py`: its switches, its odds at all places, its
    // draw of X, and its windows. Without the whole of HᴴH, that is computed as it is needed.
    double work(Index active, Index switches) const {
        const double K = double(active), M = double(call_.M), n = double(N), l = double(L);
        const double moves = double(switches) * ((2 * K + l) * n + 4 * K * (K + l));
        const double odds = (K + BIRTHS_AND_DEATHS) * n * (2 * l + 20);
        const double draw = l * K * (2 * M + 6 * K), windows = (K + n / 50) * (300 * l + 8000);
        const double gram = N > WHOLE_GRAM ? M * (n * double(switches) + K * K) : 0;
        const double fetched = call_.M * N > CACHED_ENTRIES ? gram : gram / 4;
        return SWEEP_COST * (C ? 2 : 1) * (moves + odds + draw + windows + fetched);
    }

    // A problem is given up as soon as its budget would not last for half of the first epoch.
    void end_round() {
        job_.iterations.fetch_add(1, std::memory_order_relaxed);
        const Index done = turn_ / CHAINS, wanted = FIRST_EPOCH / 2 + (sweeps_ ? 0 : BURN_IN);
        const double round = std::exchange(round_, 0);
        left_ -= round;
        if (done < wanted && left_ < round * double(wanted - done)) return give_up();
        if (done == length_) return end_epoch(round);
        if (left_ < round) length_ = done, stop_short();
    }

    // EP's answer then stays.
    void give_up() { conclude(Status::unsolved, false); }

    void stop_short() { conclude(Status::unsolved, sweeps_ && disagreement() < UNMIXED); }

    // Each epoch is twice as long as the last, and only the last one counts.
    NOINLINE void end_epoch(double round) {
        const bool burnt_in = sweeps_ > 0;
        sweeps_ += length_;
        if (!burnt_in) return begin_epoch(FIRST_EPOCH);
        const bool last = sweeps_ + 2 * length_ > call_.max_iter;
        const double apart = disagreement();
        if (last) return conclude(apart < UNMIXED ? Status::none : unmixed);
        if (!rescue() && apart < call_.tol) return conclude(Status::none);
        if (left_ < round * double(length_)) return stop_short();
        begin_epoch(2 * length_);
    }

    void conclude(Status status, bool answered = true) {
        Output<double, C> out(call_, problem_, columns_.H, !answered);
        const Matrix<double, C> xh = moves_.fit.Uh;
        double lam = 0;
        for (Index i = 0; i < CHAINS; ++i) lam += chains_[i].noise / double(CHAINS * length_);
        for (Index n = 0; n < N; ++n) {
            double spread = pooled(&MarkovChain<C>::squares, n);
            for (Index l = 0; l < L; ++l)
                xh.set(l, n, conj(pooled(l, n))), spread -= abs2(xh.at(l, n));
            const double p_active = at_most(pooled(&MarkovChain<C>::share, n), double(1));
            out.row(n, at_least(spread, double(0)) / double(L), pooled(&MarkovChain<C>::power, n),
                    p_active > 0.5);
            out.detail(0, N)[n] = p_active;
        }
        out.mean(xh, ones_, 0, L);
        *out.detail(2, 1) = left_;
        out.close(lam, sweeps_, true, status);
        task_ = -1, ++job_.finished;
    }
};

template <bool C>
class Sampling final : public Job {
public:
    Sampling(Arena& arena, const Call& given)
        : Job(given), workers_(arena.objects<Sampler<C>>(call.workers, static_cast<Job*>(this))) {}

    void prepare() override {
        for (Index i = 0; i < call.workers; ++i) workers_[i].prepare();
    }

    bool advance(Index worker) override { return workers_[worker].advance(); }

private:
    Sampler<C>* workers_;
};

}  // namespace dolsbl
