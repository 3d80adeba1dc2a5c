#include "sim/trace/record.h"

#include <errno.h>
#include <inttypes.h>
#include <openssl/sha.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/trace.h>

#include "cpu/vmx_defs.h"
#include "sim/json.h"
#include "sim/platform.h"
#include "sim/trace/reader.h"
#include "sim/trace/sink.h"

#define MAX_HEX_LOAD 1024U /* A longer one is written as its hash. */
#define PIECE_BYTES  MIB   /* A longer load or store takes several lines. */
#define RSP_INDEX    4

struct recorder {
    struct watcher watcher;
    struct tdxsim *sim;
    FILE *file;
    char *path;
    int failure; /* The errno of the first write that failed. */
    uint64_t snapshots;
    bool begun[]; /* By LP: the call under way has had its first line, because it was held. */
};

static struct recorder *recorder_of(struct watcher *watcher)
{
    return (struct recorder *)watcher;
}

/* Each line is flushed, so that a crash of the program under test loses none. */
static void end_line(struct recorder *recorder)
{
    if ((fputs("}\n", recorder->file) == EOF || fflush(recorder->file) != 0) && !recorder->failure)
        recorder->failure = errno;
}

static void put_number(FILE *file, const char *key, uint64_t value)
{
    fprintf(file, ",\"%s\":\"0x%" PRIx64 "\"", key, value);
}

static void put_nonzero(FILE *file, const char *key, uint64_t value)
{
    if (value)
        put_number(file, key, value);
}

static void put_bytes(FILE *file, const char *key, const uint8_t *bytes, size_t size)
{
    fprintf(file, ",\"%s\":\"", key);
    for (size_t i = 0; i < size; i++) {
        putc_unlocked("0123456789abcdef"[bytes[i] >> 4], file);
        putc_unlocked("0123456789abcdef"[bytes[i] & 15], file);
    }
    putc_unlocked('"', file);
}

static void put_loaded(FILE *file, const uint8_t *bytes, size_t size)
{
    uint8_t digest[SHA256_DIGEST_LENGTH];

    if (size <= MAX_HEX_LOAD)
        put_bytes(file, "hex", bytes, size);
    else
        put_bytes(file, "sha256", SHA256(bytes, size, digest), sizeof(digest));
}

static void put_regs(FILE *file, const char *key, const struct tdxsim_regs *regs)
{
    const char *comma = "";

    fprintf(file, ",\"%s\":{", key);
    for (unsigned i = 0; i < COUNT_OF(regs->gpr); i++) {
        if (regs->gpr[i] && i != RSP_INDEX) {
            fprintf(file, "%s\"%s\":\"0x%" PRIx64 "\"", comma, trace_registers[i], regs->gpr[i]);
            comma = ",";
        }
    }
    fputc('}', file);
}

static void put_insn(FILE *file, const struct tdxsim_insn *insn)
{
    if (insn->op == TDXSIM_OP_READ || insn->op == TDXSIM_OP_WRITE || insn->op == TDXSIM_OP_FETCH)
        put_number(file, "gpa", insn->address);
    else
        put_nonzero(file, "operand", insn->address);

    if (insn->op == TDXSIM_OP_READ)
        fprintf(file, ",\"len\":%u", insn->count);
    else if (insn->op == TDXSIM_OP_WRITE)
        put_bytes(file, "hex", insn->from, insn->count);
    else
        put_nonzero(file, "count", insn->count);

    put_nonzero(file, "length", insn->length);
    put_nonzero(file, "vectoring", insn->vectoring);
    put_nonzero(file, "vectoring_error_code", insn->vectoring_error_code);
    if (insn->op != TDXSIM_OP_VMEXIT)
        return;
    fprintf(file, ",\"reason\":%u", insn->exit.reason);
    put_nonzero(file, "qualification", insn->exit.qualification);
    put_nonzero(file, "intr_info", insn->exit.intr_info);
    put_nonzero(file, "retired", insn->exit.retired);
}

static void put_conditions(FILE *file, const struct conditions *conditions)
{
    fprintf(file, "%s%s%s", conditions->no_entropy ? ",\"no_entropy\":true" : "",
            conditions->pending ? ",\"pending\":true" : "",
            conditions->key_busy ? ",\"key_busy\":true" : "");
    if (conditions->busy)
        fprintf(file, ",\"busy\":%u", conditions->busy_operand);
    for (size_t i = 0; i < conditions->random_count; i++)
        fprintf(file, "%s\"0x%" PRIx64 "\"", i ? "," : ",\"rand\":[", conditions->random[i]);
    if (conditions->random_count)
        fputc(']', file);
}

/* Starts the line of a SEAMCALL or step; or of its next stretch, if it was held. */
static void begin_call(struct recorder *recorder, const struct action *action,
                       const struct tdxsim_regs *in)
{
    FILE *file = recorder->file;
    bool guest = action->op == ACTION_STEP;
    const char *op = guest ? trace_guest_ops[action->insn->op] : "seamcall";

    fprintf(file, "{\"op\":\"%s\",\"lp\":%u", recorder->begun[action->lp] ? "resume" : op,
            action->lp);
    if (action_is_call(action))
        fprintf(file, ",\"leaf\":\"%s\"",
                tdxsim_leaf_name(guest ? TDXSIM_SIDE_GUEST : TDXSIM_SIDE_HOST, in->rax));
    if (recorder->begun[action->lp])
        return;
    if (guest)
        put_insn(file, action->insn);
    put_regs(file, "in", in);
    put_conditions(file, action->conditions);
}

static void on_paused(struct watcher *watcher, const struct action *action,
                      const struct tdxsim_regs *in, unsigned nth)
{
    struct recorder *recorder = recorder_of(watcher);

    begin_call(recorder, action, in);
    fprintf(recorder->file, ",\"hold\":%u", nth);
    end_line(recorder);
    recorder->begun[action->lp] = true;
}

static void record_call(struct recorder *recorder, const struct action *action,
                        const struct tdxsim_regs *in, enum tdxsim_result result)
{
    FILE *file = recorder->file;
    bool in_guest = sim_lp_in_guest(&recorder->sim->lps[action->lp]);
    struct tdxsim_guest_state state;

    begin_call(recorder, action, in);
    if (result == TDXSIM_OK && action->insn && action->insn->op == TDXSIM_OP_READ &&
        !recorder->begun[action->lp])
        put_loaded(file, action->insn->into, action->insn->count);
    recorder->begun[action->lp] = false;

    if (result == TDXSIM_SHUTDOWN || result == TDXSIM_E_MODULE) {
        fputs(",\"end\":\"shutdown\"", file);
        return;
    }
    fprintf(file, ",\"end\":\"%s\"", trace_ends[in_guest ? END_GUEST : END_HOST]);
    if (result != TDXSIM_OK)
        fprintf(file, ",\"result\":\"%s\"", trace_results[result]);
    put_regs(file, "out", action->regs);
    if (!in_guest)
        return;

    seam_guest_state(machine_lp(recorder->sim->machine, action->lp), &state);
    fprintf(file, ",\"vm\":%u", state.vm);
    put_number(file, "next_rip", state.rip);
    put_nonzero(file, "event", state.event);
    put_nonzero(file, "error_code", state.event & INTR_HAS_ERROR_CODE ? state.error_code : 0);
}

static void record_plain(struct recorder *recorder, const struct action *action,
                         enum tdxsim_result result)
{
    const struct action_type *type = &action_types[action->op];
    FILE *file = recorder->file;

    fprintf(file, "{\"op\":\"%s\"", type->name);
    if (!(type->traits & TRAIT_NO_LP) && action->lp != TDXSIM_ANY_LP)
        fprintf(file, ",\"lp\":%u", action->lp);
    for (unsigned i = 0; i < ACTION_ARGS && type->keys[i]; i++)
        put_number(file, type->keys[i], action->arg[i]);
    if (type->traits & TRAIT_FROM)
        put_bytes(file, "hex", action->from, action->size);
    if (type->traits & TRAIT_INTO)
        fprintf(file, ",\"len\":%zu", action->size);

    if (result != TDXSIM_OK)
        fprintf(file, ",\"result\":\"%s\"", trace_results[result]);
    if (result == TDXSIM_OK && (type->traits & TRAIT_INTO))
        put_loaded(file, action->into, action->size);
    if (result == TDXSIM_OK && (type->traits & TRAIT_VALUE))
        put_number(file, "value", action->value);
}

static void on_after(struct watcher *watcher, const struct action *action,
                     const struct tdxsim_regs *in, enum tdxsim_result result)
{
    struct recorder *recorder = recorder_of(watcher);
    struct action rest = *action;

    /* A long store that failed changed nothing, and its line would be too long to read. */
    if (result != TDXSIM_OK && rest.from && rest.size > PIECE_BYTES)
        return;
    /* Pieces end on a boundary, so that no whole line is written in two parts. */
    while (result == TDXSIM_OK && rest.size > PIECE_BYTES) {
        struct action piece = rest;

        piece.size = PIECE_BYTES - rest.arg[0] % PIECE_BYTES;
        record_plain(recorder, &piece, result);
        end_line(recorder);
        rest.arg[0] += piece.size;
        rest.size -= piece.size;
        rest.from = rest.from ? (const uint8_t *)rest.from + piece.size : NULL;
        rest.into = rest.into ? (uint8_t *)rest.into + piece.size : NULL;
    }
    if (action->regs)
        record_call(recorder, action, in, result);
    else
        record_plain(recorder, &rest, result);
    end_line(recorder);
}

static void on_stored(struct watcher *watcher, uint64_t pa, const uint8_t line[LINE_BYTES],
                      bool was_private)
{
    const struct action store = {
        .op = ACTION_DMA_WRITE, .arg = {pa}, .from = line, .size = LINE_BYTES};

    /* A pointer belongs to no LP, and every LP may be busy, so the store is put down as a device's.
     */
    (void)was_private;
    on_after(watcher, &store, NULL, TDXSIM_OK);
}

static enum tdxsim_result check_written(struct recorder *recorder)
{
    if (!recorder->failure)
        return TDXSIM_OK;
    return sim_fail(recorder->sim, TDXSIM_E_IO, "%s: cannot write the trace: %s", recorder->path,
                    strerror(recorder->failure));
}

static enum tdxsim_result on_before(struct watcher *watcher, const struct action *action)
{
    (void)action;
    return check_written(recorder_of(watcher));
}

static void put_snapshot(struct recorder *recorder, const char *op, const uint64_t *id)
{
    fprintf(recorder->file, "{\"op\":\"%s\",\"id\":%" PRIu64, op, *id);
    end_line(recorder);
}

static void *on_save(struct watcher *watcher)
{
    uint64_t *id = malloc(sizeof(*id));

    if (id) {
        *id = ++recorder_of(watcher)->snapshots;
        put_snapshot(recorder_of(watcher), "save", id);
    }
    return id;
}

static enum tdxsim_result on_restore(struct watcher *watcher, const void *saved)
{
    put_snapshot(recorder_of(watcher), "restore", saved);
    return TDXSIM_OK;
}

static void on_discard(struct watcher *watcher, void *saved)
{
    put_snapshot(recorder_of(watcher), "drop", saved);
    free(saved);
}

static void on_destroy(struct watcher *watcher)
{
    struct recorder *recorder = recorder_of(watcher);

    fclose(recorder->file);
    free(recorder->path);
    free(recorder);
}

static void put_names(FILE *file, const char *key, const char *const *names, uint32_t bits)
{
    unsigned count = 0;

    for (unsigned bit = 0; names[bit]; bit++) {
        if (!(bits & 1U << bit))
            continue;
        if (count++ == 0)
            fprintf(file, ",\"%s\":[", key);
        fprintf(file, "%s\"%s\"", count > 1 ? "," : "", names[bit]);
    }
    if (count)
        fputc(']', file);
}

/* The profile goes in whole, so that the trace does not depend on another file, or on a release. */
static void put_header(struct recorder *recorder)
{
    const struct tdxsim *sim = recorder->sim;
    json_t *platform = profile_to_json(&sim->profile);

    fprintf(recorder->file, "{\"format\":\"" TRACE_FORMAT "\",\"version\":%u", TRACE_VERSION);
    put_nonzero(recorder->file, "seed", sim->config.seed);
    put_names(recorder->file, "flags", trace_flags, sim->config.flags);
    put_names(recorder->file, "extensions", trace_extensions, sim->config.extensions);
    fputs(",\"platform\":", recorder->file);
    if (platform)
        json_dumpf(platform, recorder->file, JSON_COMPACT);
    else
        recorder->failure = ENOMEM;
    json_decref(platform);
    end_line(recorder);
}

enum tdxsim_result record_start(struct tdxsim *sim, const char *path, struct tdxsim_error *error)
{
    struct recorder *recorder = calloc(1, sizeof(*recorder) + sim->lp_count * sizeof(bool));

    if (!recorder)
        return error_out_of_memory(error);
    if (sink_open(path, &recorder->file, &recorder->path, error) != TDXSIM_OK) {
        free(recorder);
        return error->code;
    }

    recorder->sim = sim;
    recorder->watcher = (struct watcher){
        .before = on_before,
        .after = on_after,
        .paused = on_paused,
        .stored = on_stored,
        .save = on_save,
        .restore = on_restore,
        .discard = on_discard,
        .destroy = on_destroy,
    };
    put_header(recorder);
    sim_watch(sim, WATCHER_RECORDER, &recorder->watcher);
    if (check_written(recorder) != TDXSIM_OK)
        return error_set(error, TDXSIM_E_IO, "%s", tdxsim_last_error(sim));
    return TDXSIM_OK;
}

const char *tdxsim_trace_path(struct tdxsim *sim)
{
    return sim && sim->watchers[WATCHER_RECORDER]
               ? recorder_of(sim->watchers[WATCHER_RECORDER])->path
               : NULL;
}

enum tdxsim_result tdxsim_trace_finish(struct tdxsim *sim)
{
    NEED(sim, sim);
    if (!sim->watchers[WATCHER_RECORDER])
        return sim_fail(sim, TDXSIM_E_STATE, "the platform is not being recorded");
    PASS(sim_check_idle(sim, "end the recording"));
    PASS(watched_sync_pins(sim));

    enum tdxsim_result result = check_written(recorder_of(sim->watchers[WATCHER_RECORDER]));
    sim_watch(sim, WATCHER_RECORDER, NULL);
    return result;
}
