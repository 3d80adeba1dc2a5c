#include "sim/fault.h"

#include <inttypes.h>
#include <stdlib.h>
#include <strings.h>

#include <tdxsim/fault.h>

#include "mktme/mktme.h"
#include "sim/image.h"
#include "sim/platform.h"
#include "sim/sized.h"
#include "sim/splitmix.h"

struct rule {
    struct tdxsim_fault fault; /* `nth`, `count` and `seed` run down, or on, as calls go by. */
    const struct tdxsim_leaf_info *leaf;
};

struct faults {
    pthread_mutex_t mutex;
    uint64_t struck;
    unsigned count;
    struct rule rules[TDXSIM_MAX_FAULTS];
};

static bool strikes(struct rule *rule, const struct tdxsim_leaf_info *leaf)
{
    struct tdxsim_fault *fault = &rule->fault;

    if (rule->leaf && rule->leaf != leaf)
        return false;
    if (fault->nth > 1) {
        fault->nth--;
        return false;
    }
    if ((double)(splitmix_next(&fault->seed) >> 11) >= fault->rate * (double)BIT(53))
        return false;
    if (fault->count != TDXSIM_FOREVER)
        fault->count--;
    return true;
}

static enum tdxsim_result apply(struct tdxsim *sim, const struct tdxsim_fault *fault,
                                struct conditions *conditions)
{
    switch (fault->kind) {
    case TDXSIM_FAULT_BUSY:
        conditions->busy = true;
        conditions->busy_operand = fault->operand;
        return TDXSIM_OK;
    case TDXSIM_FAULT_NO_ENTROPY:
        conditions->no_entropy = true;
        return TDXSIM_OK;
    case TDXSIM_FAULT_PENDING_INTERRUPT:
        conditions->pending = true;
        return TDXSIM_OK;
    case TDXSIM_FAULT_KEY_PROGRAMMING:
        conditions->key_busy = true;
        return TDXSIM_OK;
    case TDXSIM_FAULT_POISON:
        return watched_perform(sim, &(struct action){.op = ACTION_POISON, .arg = {fault->address}});
    case TDXSIM_FAULT_NO_MODULE:
        return watched_perform(sim, &(struct action){.op = ACTION_UNLOAD});
    default:
        return watched_perform(sim, &(struct action){.op = ACTION_SHUT_DOWN});
    }
}

enum tdxsim_result faults_strike(struct tdxsim *sim, const struct action *call,
                                 struct conditions *conditions)
{
    struct faults *faults = sim->faults;
    enum tdxsim_side side = call->op == ACTION_SEAMCALL ? TDXSIM_SIDE_HOST : TDXSIM_SIDE_GUEST;
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(side, call->regs->rax);
    struct tdxsim_fault striking[TDXSIM_MAX_FAULTS];
    unsigned count = 0;
    unsigned kept = 0;

    pthread_mutex_lock(&faults->mutex);
    for (unsigned i = 0; i < faults->count; i++) {
        struct rule *rule = &faults->rules[i];

        if (strikes(rule, leaf))
            striking[count++] = rule->fault;
        if (rule->fault.count)
            faults->rules[kept++] = *rule;
    }
    faults->count = kept;
    faults->struck += count;
    pthread_mutex_unlock(&faults->mutex);

    /* Outside the mutex, since a watcher may run the test's own code. */
    for (unsigned i = 0; i < count; i++)
        PASS(apply(sim, &striking[i], conditions));
    return TDXSIM_OK;
}

static const struct tdxsim_leaf_info *leaf_named(const char *name)
{
    const struct tdxsim_leaf_info *leaf;

    for (enum tdxsim_side side = TDXSIM_SIDE_HOST; side <= TDXSIM_SIDE_GUEST; side++) {
        for (size_t i = 0; (leaf = tdxsim_leaf_at(side, i)); i++) {
            if (strcasecmp(leaf->name, name) == 0)
                return leaf;
        }
    }
    return NULL;
}

static enum tdxsim_result make_rule(struct tdxsim *sim, const struct tdxsim_fault *theirs,
                                    struct rule *rule)
{
    struct tdxsim_fault *fault = &rule->fault;

    PASS(sim_sized_read(sim, fault, sizeof(*fault), theirs, "tdxsim_fault"));
    if (fault->kind < TDXSIM_FAULT_BUSY || fault->kind > TDXSIM_FAULT_SHUTDOWN)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "%u is not a tdxsim_fault_kind", fault->kind);
    if (!(fault->rate >= 0 && fault->rate <= 1))
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "a fault's rate is from 0 to 1, not %g",
                        fault->rate);
    if (fault->kind == TDXSIM_FAULT_POISON && !mktme_is_ram(sim->machine->mktme, fault->address))
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "cannot poison 0x%" PRIx64 ": it is not in RAM",
                        fault->address);
    if (!tdxsim_operand_name(fault->operand))
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "%u is not the ID of an operand", fault->operand);
    if (fault->kind == TDXSIM_FAULT_BUSY && sim_runs_image(sim))
        return sim_fail(
            sim, TDXSIM_E_UNSUPPORTED,
            "a module image does not say where its locks are, so none can be made busy");

    rule->leaf = fault->leaf ? leaf_named(fault->leaf) : NULL;
    if (fault->leaf && !rule->leaf)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "there is no leaf called \"%s\"", fault->leaf);
    if (!fault->count)
        fault->count = fault->rate > 0 ? TDXSIM_FOREVER : 1;
    if (fault->rate == 0)
        fault->rate = 1;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_inject(struct tdxsim *sim, const struct tdxsim_fault *fault)
{
    struct rule rule;

    NEED(sim, sim && fault);
    PASS(make_rule(sim, fault, &rule));
    if (!sim->faults) {
        sim->faults = calloc(1, sizeof(*sim->faults));
        if (!sim->faults)
            return sim_out_of_memory(sim);
        pthread_mutex_init(&sim->faults->mutex, NULL);
    }
    sim_start_watching(sim, !sim_runs_image(sim));

    pthread_mutex_lock(&sim->faults->mutex);
    bool full = sim->faults->count == TDXSIM_MAX_FAULTS;
    if (!full)
        sim->faults->rules[sim->faults->count++] = rule;
    pthread_mutex_unlock(&sim->faults->mutex);
    return full ? sim_fail(sim, TDXSIM_E_LIMIT, "%u faults are waiting already", TDXSIM_MAX_FAULTS)
                : TDXSIM_OK;
}

void tdxsim_clear_faults(struct tdxsim *sim)
{
    if (!sim || !sim->faults)
        return;
    pthread_mutex_lock(&sim->faults->mutex);
    sim->faults->count = 0;
    pthread_mutex_unlock(&sim->faults->mutex);
}

uint64_t tdxsim_faults_struck(struct tdxsim *sim)
{
    if (!sim || !sim->faults)
        return 0;
    pthread_mutex_lock(&sim->faults->mutex);
    uint64_t struck = sim->faults->struck;
    pthread_mutex_unlock(&sim->faults->mutex);
    return struck;
}

void faults_free(struct faults *faults)
{
    if (faults)
        pthread_mutex_destroy(&faults->mutex);
    free(faults);
}

/* Takes the lock exclusively, as another LP would: only if it is free. */
static bool seize(const struct hw_lock *lock)
{
    if (lock->size == sizeof(uint16_t)) {
        _Atomic uint16_t *word = lock->word;
        uint16_t seen = *word;

        return !(seen & lock->busy_bits) &&
               atomic_compare_exchange_strong(word, &seen, seen | lock->held_bit);
    }

    _Atomic uint64_t *word = lock->word;
    uint64_t seen = *word;
    return !(seen & lock->busy_bits) &&
           atomic_compare_exchange_strong(word, &seen, seen | lock->held_bit);
}

bool contention_act(struct contention *contention, int event, const struct hw_lock *lock)
{
    if (contention->held) {
        if (lock->size == sizeof(uint16_t))
            atomic_fetch_and((_Atomic uint16_t *)contention->held, ~lock->held_bit);
        else
            atomic_fetch_and((_Atomic uint64_t *)contention->held, ~lock->held_bit);
        contention->held = NULL;
        contention->done = true;
    } else if (event == HW_LOCK_TRY && !contention->done && lock->held_bit &&
               (!contention->operand || contention->operand == lock->operand) && seize(lock)) {
        contention->held = lock->word;
    }
    return contention->held;
}
