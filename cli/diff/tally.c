#include "diff/tally.h"

#include <inttypes.h>
#include <string.h>

#include <tdxsim/status.h>

#define LOADER_LEAF (UINT64_C(1) << 63)

/* Details that are an address, an index or a count would make each call a pair of its own. */
static uint64_t without_data(uint64_t status)
{
    struct tdxsim_status_info info = {.size = sizeof(info)};

    if ((uint32_t)status == 0)
        return status;
    tdxsim_status_explain(status, &info);
    return info.detail_kind == TDXSIM_DETAIL_OPERAND ? status : TDXSIM_STATUS_CODE(status);
}

static void count_pair(struct tally *tally, const struct tdxsim_leaf_info *leaf, uint64_t status)
{
    uint64_t hash = (status ^ status >> 29 ^ leaf->number << 20) * UINT64_C(0x9e3779b97f4a7c15);
    struct tally_pair *pair = &tally->pairs[(hash >> 40) % TALLY_SLOTS];

    while (pair->leaf && (pair->leaf != leaf || pair->status != status))
        pair = &tally->pairs[(pair - tally->pairs + 1) % TALLY_SLOTS];
    if (!pair->leaf && tally->pair_count == TALLY_SLOTS - 1)
        return;
    tally->pair_count += !pair->leaf;
    *pair = (struct tally_pair){leaf, status, pair->count + 1};
}

void tally_step(struct tally *tally, const struct op *op, const struct outcome *outcome)
{
    const struct tdxsim_leaf_info *leaf = op_leaf(op);
    bool passes_control = outcome->result == TDXSIM_ENTERED || outcome->result == TDXSIM_EXITED;
    bool is_meant_to = leaf && (strstr(leaf->name, ".VP.ENTER") || strstr(leaf->name, ".VMCALL"));

    tally->steps++;
    tally->in_l2 += outcome->guest.vm != 0;
    if (leaf && outcome->result == TDXSIM_OK)
        count_pair(tally, leaf, without_data(outcome->regs.rax));
    else if (leaf)
        count_pair(tally, leaf, passes_control && is_meant_to ? TALLY_ENTERED : TALLY_DIVERTED);
    else if (op->kind == OP_SEAMCALL || op->insn.op == TDXSIM_OP_TDCALL)
        tally->unknown_leaves++;
    else if (op->insn.op == TDXSIM_OP_VMEXIT)
        tally->forced_exits++;
    else
        tally->instructions++;
}

bool leaf_is_compared(const struct tdxsim_leaf_info *leaf)
{
    return !leaf->extension && !(leaf->number & LOADER_LEAF);
}

/* That of TDH.IMPORT.ABORT carries the flags of a TD that cannot go on. */
static bool is_success(uint64_t status)
{
    return (status & ~(TDXSIM_STATUS_NON_RECOVERABLE | TDXSIM_STATUS_FATAL)) == TDXSIM_TDX_SUCCESS;
}

uint64_t tally_calls(const struct tally *tally, const struct tdxsim_leaf_info *leaf,
                     bool successes_only)
{
    uint64_t calls = 0;

    for (const struct tally_pair *pair = tally->pairs; pair < tally->pairs + TALLY_SLOTS; pair++) {
        if (pair->leaf == leaf && (!successes_only || is_success(pair->status)))
            calls += pair->count;
    }
    return calls;
}

struct family {
    char name[24]; /* The first two words of its leaves' names. */
    uint64_t steps, successes;
};

static struct family *family_of(const char *leaf, struct family *families, size_t room)
{
    const char *dot = strchr(leaf, '.');
    size_t length = dot + 1 + strcspn(dot + 1, ".") - leaf;
    struct family *family = families;

    while (family < families + room - 1 && *family->name &&
           (strlen(family->name) != length || strncmp(family->name, leaf, length) != 0))
        family++;
    snprintf(family->name, sizeof(family->name), "%.*s", (int)length, leaf);
    return family;
}

void tally_print(const struct tally *tally, FILE *out)
{
    const struct tdxsim_leaf_info *leaf;
    struct family families[32] = {0};
    unsigned leaves = 0, called = 0, succeeded = 0, pairs = 0;

    for (enum tdxsim_side side = TDXSIM_SIDE_HOST; side <= TDXSIM_SIDE_GUEST; side++) {
        for (size_t i = 0; (leaf = tdxsim_leaf_at(side, i)); i++) {
            struct family *family = family_of(leaf->name, families, COUNT_OF(families));
            uint64_t calls = tally_calls(tally, leaf, false);
            uint64_t successes = tally_calls(tally, leaf, true);

            family->steps += calls;
            family->successes += successes;
            leaves += leaf_is_compared(leaf);
            called += leaf_is_compared(leaf) && calls;
            succeeded += leaf_is_compared(leaf) && successes;
        }
    }
    for (size_t i = 0; i < TALLY_SLOTS; i++)
        pairs += tally->pairs[i].leaf && tally->pairs[i].status != TALLY_DIVERTED;

    fprintf(out, "%-20s %10s %10s\n", "", "steps", "succeeded");
    for (const struct family *family = families; family < families + COUNT_OF(families); family++) {
        if (family->steps)
            fprintf(out, "%-20s %10" PRIu64 " %10" PRIu64 "\n", family->name, family->steps,
                    family->successes);
    }
    fprintf(out, "%-20s %10" PRIu64 "\n", "unknown leaves", tally->unknown_leaves);
    fprintf(out, "%-20s %10" PRIu64 "\n", "guest instructions", tally->instructions);
    fprintf(out, "%-20s %10" PRIu64 "\n\n", "forced VM exits", tally->forced_exits);
    fprintf(out, "%u of %u leaves were called, and %u succeeded.\n", called, leaves, succeeded);
    fprintf(out, "%u distinct pairs of leaf and status were seen.\n", pairs);
    fprintf(out, "%" PRIu64 " steps ended in an L2 VM.\n", tally->in_l2);
}

void tally_print_statuses(const struct tally *tally, FILE *out)
{
    const struct tdxsim_leaf_info *leaf;
    char text[TDXSIM_STATUS_TEXT_SIZE];

    for (enum tdxsim_side side = TDXSIM_SIDE_HOST; side <= TDXSIM_SIDE_GUEST; side++) {
        for (size_t i = 0; (leaf = tdxsim_leaf_at(side, i)); i++) {
            for (const struct tally_pair *at = tally->pairs; at < tally->pairs + TALLY_SLOTS;
                 at++) {
                if (at->leaf != leaf || at->status == TALLY_DIVERTED)
                    continue;
                tdxsim_status_format_for(leaf, at->status, text, sizeof(text));
                fprintf(out, "status\t%s\t%s\t%" PRIu64 "\n", leaf->name, text, at->count);
            }
        }
    }
}
