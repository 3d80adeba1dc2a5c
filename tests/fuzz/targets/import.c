/*
 * The import of a migration whose bundles are tampered with: on the wire, where the MAC must catch
 * it, and under the right key, so that the parsers behind the MAC are reached.
 */
#include <stdlib.h>
#include <string.h>

#include "fuzz/invariants/invariants.h"
#include "fuzz/rig/migration.h"
#include "fuzz/rig/operands.h"
#include "fuzz/rig/play.h"
#include "module/md/field_id.h"

#define MAX_RESUMES 40U
#define SCENE_ROOM  (TD_TYPES * MIGRATION_STEPS)

/* What the source sent before it was torn down, decrypted. */
struct recording {
    struct migration migration;
    struct bundle bundles[MIGRATION_STEPS];
};

static struct recording *recordings[SCENE_ROOM];

static struct {
    const struct recording *recording;
    struct migration migration;
    enum migration_step step; /* The next to be delivered. */
    struct bundle bundle;     /* That step's, as the input has left it. */
    bool rewritten;
} session;

static struct recording **recording_of(unsigned variant)
{
    return &recordings[(variant & VARIANT_TYPE) * MIGRATION_STEPS +
                       field_get(variant, VARIANT_STEP)];
}

static void go_to(enum migration_step step)
{
    session.step = step;
    session.rewritten = false;
    if (step < MIGRATION_STEPS) {
        const struct bundle *bundle = &session.recording->bundles[step];

        memcpy(&session.bundle, bundle,
               offsetof(struct bundle, pages) + bundle->count * PAGE_BYTES);
    }
}

static void begin(struct rig *rig, unsigned variant)
{
    (void)rig;
    session.recording = *recording_of(variant);
    session.migration = session.recording->migration;
    go_to(field_get(variant, VARIANT_STEP));
}

/* ---- Tampering ---- */

/* Goes through the metadata lists of a state bundle to a word of its nth sequence, or its header.
 */
static uint64_t *word_of_sequence(struct bundle *bundle, unsigned nth, unsigned word)
{
    uint64_t *headers[DATA_BUFFERS * PAGE_WORDS / 2];
    unsigned lengths[COUNT_OF(headers)];
    unsigned count = 0;

    for (unsigned page = 0; page < bundle->count; page++) {
        uint64_t *list = bundle->pages[page];

        headers[count] = list;
        lengths[count++] = 1;
        for (unsigned at = 1, left = field_get(*list, LIST_SEQUENCES);
             left-- && at + 2 < PAGE_WORDS && count + DATA_BUFFERS < COUNT_OF(headers);) {
            unsigned length = 1 + !!(list[at] & ID_HAS_MASK) +
                              (field_get(list[at], ID_LAST_FIELD) + 1) *
                                  (field_get(list[at], ID_LAST_ELEMENT) + 1);

            headers[count] = &list[at];
            lengths[count++] = min_u64(length, PAGE_WORDS - at);
            at += length;
        }
    }
    return &headers[nth % count][word % lengths[nth % count]];
}

static uint64_t *pick_word(struct bundle *bundle, const struct move *move)
{
    const unsigned index = move->pick[MOVE_PICKS - 2] | move->pick[MOVE_PICKS - 1] << 8;
    const unsigned part = move->leaf % 8;

    if (part == 0 || bundle->count == 0)
        return (uint64_t *)&bundle->mbmd + index % (offsetof(struct tdxsim_mbmd, mac) / 8);
    if (bundle->leaf != TDXSIM_TDH_IMPORT_MEM)
        return word_of_sequence(bundle, index, part == 1 ? 0 : 1 + move->pick[1]);
    if (part == 1)
        return &bundle->pages[index % bundle->count][move->pick[1]];
    return &(part < 4 ? bundle->attributes : bundle->entries)[index % bundle->count];
}

/* As a source that holds the key could. */
static void move_rewrite(struct rig *rig, const struct move *move)
{
    if (session.step == MIGRATION_STEPS)
        return;

    uint64_t *word = pick_word(&session.bundle, move);
    *word = not_secret(move->pick[0] ? pick_number(rig, move, move->pick[0])
                                     : *word ^ BIT(move->flip_bit % 64));
    session.rewritten = true;
}

/* ---- Delivery ---- */

static uint64_t import(struct rig *rig, const struct move *move, const struct bundle *sealed)
{
    const uint64_t recipient = migration_recipient(&session.migration, sealed);
    struct deed deed = {.lp = pick_lp(move, rig_home(rig, recipient))};
    const struct tdxsim_regs in = bundle_stage(rig, sealed, recipient, move->pick[0] % 2);

    deed.regs = in;
    if (move->flip_operand % 8 >= 4)
        deed.regs.gpr[TDXSIM_OPERAND_R8 + move->flip_operand / 8 % 3] ^= BIT(move->flip_bit % 64);
    for (unsigned resumes = 0; resumes < MAX_RESUMES; resumes++) {
        pick_conditions(rig, resumes <= move->pick[1] ? move : &(struct move){0}, &deed);
        rig_kick(rig, deed.lp);
        if (rig_is_shut_down(rig) || rig_do(rig, &deed) != TDXSIM_OK)
            return TDXSIM_STATUS_ERROR;
        if (deed.regs.rax != TDXSIM_TDX_INTERRUPTED_RESUMABLE || move->pick[2] >= 0xc0)
            break;

        uint64_t list = deed.regs.rcx;
        deed.regs = in;
        deed.regs.rcx = in.rax == TDXSIM_TDH_IMPORT_MEM ? list : in.rcx;
        deed.regs.r10 = TDXSIM_MIG_RESUME;
    }
    return deed.regs.rax;
}

static uint64_t deliver(struct rig *rig, const struct move *move, bool corrupt)
{
    struct bundle *bundle = &session.bundle;
    const enum migration_step step = session.step;
    uint64_t *word = corrupt ? pick_word(bundle, move) : NULL;

    /* A source may make its TD a debuggable one, and whatever else it likes. */
    rig->book.disclosed |= session.rewritten;
    migration_make_room(rig, &session.migration, step);
    bundle_seal(bundle, session.migration.key);
    if (word)
        *word ^= BIT(move->flip_bit % 64);

    uint64_t status = import(rig, move, bundle);
    go_to(status == TDXSIM_TDX_SUCCESS ? step + 1 : step);
    return status;
}

static void move_deliver(struct rig *rig, const struct move *move)
{
    if (session.step < MIGRATION_STEPS)
        deliver(rig, move, false);
}

/* As whoever carries the bundle could. Only the entries of a memory bundle have unsigned bits. */
static void move_corrupt(struct rig *rig, const struct move *move)
{
    if (session.step == MIGRATION_STEPS)
        return;

    bool signed_whole = session.bundle.leaf != TDXSIM_TDH_IMPORT_MEM || move->leaf % 8 == 0;
    bool honest = !session.rewritten && !rig->book.damaged;
    struct move plain = *move;

    plain.flip_operand = 0;
    REQUIRE(deliver(rig, &plain, true) != TDXSIM_TDX_SUCCESS || !signed_whole || !honest,
            "a bundle was imported though a bit of it had been flipped");
}

/* Leaves bundles out, or sends them again. */
static void move_reorder(struct rig *rig, const struct move *move)
{
    (void)rig;
    go_to(move->leaf % MIGRATION_STEPS);
}

/* Imports the rest, and then runs what has been imported. */
static void end(struct rig *rig)
{
    while (session.step < MIGRATION_STEPS && !rig_is_shut_down(rig)) {
        if (deliver(rig, &(struct move){0}, false) != TDXSIM_TDX_SUCCESS)
            return;
    }
    TRY_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_IMPORT_END, .rcx = session.migration.target);
    move_cpuid(rig, &(struct move){.leaf = 1});
    move_tdcall(rig, &(struct move){.leaf = TDXSIM_TDG_VP_VMCALL});
}

/* ---- Scenes: the target alone is left, and has imported the steps before the variant's. ---- */

static void scene_importing(struct rig *rig, unsigned variant)
{
    struct recording **slot = recording_of(variant);
    struct recording *recording = *slot = *slot ? *slot : calloc(1, sizeof(**slot));

    REQUIRE(recording, "out of memory");
    migration_prepare(rig, variant, &recording->migration);
    for (enum migration_step step = 0; step < MIGRATION_STEPS; step++) {
        migration_export(rig, &recording->migration, step, &recording->bundles[step]);
        bundle_open(&recording->bundles[step], recording->migration.key);
    }
    tear_down(rig, recording->migration.source);
    tear_down(rig, recording->migration.service);
    rig->book.tdrs = (struct list){1, {recording->migration.target}};
    rig->book.tdvprs.count = 0;

    begin(rig, variant);
    for (go_to(0); session.step < field_get(variant, VARIANT_STEP);)
        REQUIRE(deliver(rig, &(struct move){0}, false) == TDXSIM_TDX_SUCCESS,
                "a bundle that was sealed anew, but not changed, is refused: %s",
                tdxsim_why(rig->sim));
    recording->migration = session.migration;
}

static const struct scene scenes[] = {
    {scene_importing, TD_MIGRATABLE | AT_STEP(STEP_IMMUTABLE)},
    {scene_importing, TD_MIGRATABLE | AT_STEP(STEP_FIRST_PAGES) | WITH_DYNAMIC_PAMT},
    {scene_importing, TD_MIGRATABLE | AT_STEP(STEP_DIRTY_PAGES)},
    {scene_importing, TD_MIGRATABLE | AT_STEP(STEP_VCPU_STATE)},
    {scene_importing, TD_MIGRATABLE | AT_STEP(STEP_START_TOKEN)},
    {scene_importing, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_IMMUTABLE)},
    {scene_importing, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_FIRST_PAGES)},
    {scene_importing, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_DIRTY_PAGES)},
    {scene_importing, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_TD_STATE)},
    {scene_importing, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_VCPU_STATE)},
    {scene_importing, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_LATE_PAGES)},
};

static const struct repertoire moves[] = {
    {120, move_rewrite}, {48, move_deliver}, {16, move_corrupt}, {8, move_reorder},
    {36, move_seamcall}, {8, move_reshape},  {2, move_update},   {4, move_disturb},
    {8, move_tdcall},    {4, move_access},   {2, NULL},
};

static const struct game game = {scenes, COUNT_OF(scenes), moves, begin, end};

DEFINE_FUZZ_TARGET(game)
