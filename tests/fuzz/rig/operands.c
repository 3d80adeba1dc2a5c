#include "fuzz/rig/operands.h"

#include <string.h>

#include <tdxsim/abi/migration.h>
#include <tdxsim/ghci.h>

#include "fuzz/invariants/invariants.h"

#define UNUSUAL          0xe0U /* Picks from here up are seldom valid. */
#define MBMD_BUFFER_SIZE 128U
#define MAX_LIST_ENTRIES 4U

struct choice {
    struct rig *rig;
    const struct tdxsim_leaf_info *leaf;
    const struct move *move;
    const char *name;
    uint8_t pick;
};

static bool is_named(const struct choice *choice, const char *prefix)
{
    const char *name = choice->name;

    /* Not strncmp(), which would fill a fuzzer's dictionary with these names. */
    for (; *prefix && *prefix == *name; prefix++)
        name++;
    return !*prefix;
}

static const struct {
    uint64_t gpa;
    unsigned level;
} places[] = {
    {GPA_SCRATCH, 0},     {GPA_SECRET, 0},        {GPA_PENDING, 0},       {GPA_FREE, 0},
    {GPA_LARGE, 1},       {GPA_LARGE_PENDING, 1}, {GPA_LARGE_FREE, 1},    {GPA_EMPTY_TABLE, 1},
    {GPA_L2_STATE, 0},    {GPA_L2_APIC, 0},       {GPA_FREE + 0x1000, 0}, {GPA_LARGE + 0x1000, 0},
    {GPA_EMPTY_TABLE, 0}, {GPA_GIANT, 2},
};

/* Picks past the end of `places` are shared. */
static uint64_t place_gpa(const struct rig *rig, uint8_t pick)
{
    unsigned index = pick % 16;

    if (index < COUNT_OF(places))
        return places[index].gpa;
    return rig->book.shared_bit + (index - COUNT_OF(places)) * PAGE_BYTES;
}

uint64_t pick_gpa(const struct rig *rig, uint8_t pick)
{
    static const uint16_t offsets[] = {0, 0, 0, 0, 0x100, 0x400, 0x800, 0xfc0};

    return place_gpa(rig, pick) + offsets[pick / 16 % COUNT_OF(offsets)];
}

static uint64_t pick_mapping(const struct rig *rig, uint8_t pick)
{
    unsigned index = pick % 16;
    unsigned level = index < COUNT_OF(places) ? places[index].level : 0;

    if (pick >= 0xa0)
        level = pick / 16 - 0xa;
    return align_down(place_gpa(rig, pick), level_bytes(level)) | level;
}

uint64_t pick_number(struct rig *rig, const struct move *move, uint8_t pick)
{
    if (pick < 0x20)
        return pick < 8 ? pick : pick % 2 ? UINT64_MAX : pick;
    if (pick < 0x40)
        return pick < 0x30 ? pick_gpa(rig, pick) : buffer_hpa(move->value % BUFFER_COUNT);
    if (pick < 0x80)
        return BIT(pick % 64);
    if (pick < 0xc0)
        return BITS(pick % 64, 0);
    return not_secret(move->value & BITS(63 - pick % 8 * 8, 0));
}

uint64_t pick_page(const struct list *list, uint8_t pick)
{
    return pick < UNUSUAL && list->count ? list->items[pick % list->count] : arena_page(pick % 32);
}

static uint64_t any_page(const struct rig *rig, uint8_t pick)
{
    if (pick >= 0xf0)
        return (pick & 4 ? giant_block(pick) : arena_block(pick)) + (pick & 8 ? PAGE_BYTES : 0);
    return arena_page(pick % (rig->book.pages_used + 1));
}

static uint64_t free_page(const struct choice *choice)
{
    struct rig *rig = choice->rig;
    bool large = choice->leaf->number == TDXSIM_TDH_MEM_PAGE_AUG &&
                 pick_mapping(rig, choice->move->pick[0]) % 8 == 1;

    if (is_named(choice, "l2_page") && choice->pick % 2 == 0)
        return UINT64_MAX;
    if (choice->pick >= 0x80)
        return any_page(rig, choice->pick);
    switch (choice->pick % 16) {
    case 8 ... 11:
        return arena_block(choice->pick % ARENA_BLOCKS);
    case 12 ... 14:
        return rig->book.last_freed;
    case 15:
        return UINT64_MAX;
    default:
        return large ? rig_new_block(rig) : rig_new_page(rig);
    }
}

static uint64_t mmio_page(uint8_t pick)
{
    return MMIO_BASE + (pick % 4 == 3 ? level_bytes(1) : pick % 4 * PAGE_BYTES);
}

static uint64_t hpa(const struct choice *choice)
{
    if (is_named(choice, "mmio"))
        return mmio_page(choice->pick);
    return is_named(choice, "tdmr") ? TDMR_BASE : any_page(choice->rig, choice->pick);
}

static uint64_t hpa_and_level(const struct choice *choice)
{
    if (!choice->leaf->extension)
        return (choice->pick < UNUSUAL ? arena_block(choice->pick) : giant_block(choice->pick)) | 1;
    return mmio_page(choice->pick) | choice->pick / 4 % 8;
}

/* Fills a list with the addresses of data buffers, or of pages that are free. */
static uint64_t page_list(const struct choice *choice, enum buffer buffer)
{
    uint64_t list[DATA_BUFFERS];
    bool private = buffer == BUFFER_NEW_PAGES;

    for (unsigned i = 0; i < DATA_BUFFERS; i++)
        list[i] = !private               ? buffer_hpa(BUFFER_DATA + i)
                  : i < MAX_LIST_ENTRIES ? rig_new_page(choice->rig)
                                         : TDXSIM_PAGE_ENTRY_INVALID;
    /* An odd pick keeps the list as it is, with what other moves have stored in it. */
    if (choice->pick % 2 == 0)
        rig_write(choice->rig, buffer_hpa(buffer), list, sizeof(list));
    return buffer_hpa(buffer);
}

static uint64_t shared_buffer(const struct choice *choice)
{
    static const struct {
        const char *name;
        enum buffer buffer;
    } roles[] = {
        {"td_params", BUFFER_TD_PARAMS},      {"event_filters", BUFFER_EVENT_FILTERS},
        {"tdmr_list", BUFFER_TDMR_LIST},      {"params", BUFFER_LOADER_PARAMS},
        {"l2_attributes", BUFFER_ATTRIBUTES}, {"macs", BUFFER_MACS},
    };

    if (choice->pick >= UNUSUAL)
        return choice->pick < 0xfc ? buffer_hpa(choice->pick) : any_page(choice->rig, choice->pick);
    if (is_named(choice, "buffers"))
        return page_list(choice, BUFFER_PAGE_LIST);
    if (is_named(choice, "new_pages"))
        return page_list(choice, BUFFER_NEW_PAGES);
    for (unsigned i = 0; i < COUNT_OF(roles); i++) {
        if (is_named(choice, roles[i].name))
            return buffer_hpa(roles[i].buffer) +
                   (roles[i].buffer == BUFFER_EVENT_FILTERS ? choice->pick % 4 : 0);
    }
    return buffer_hpa(BUFFER_SCRATCH);
}

/* An import takes the list that the last export left, unless its pick is odd. */
static uint64_t gpa_list(const struct choice *choice)
{
    const uint64_t list = buffer_hpa(BUFFER_GPA_LIST);
    const uint64_t value = choice->move->value;
    struct book *book = &choice->rig->book;

    if (choice->pick % 2 == (choice->leaf->number == TDXSIM_TDH_IMPORT_MEM)) {
        book->gpa_count = 1 + choice->pick / 2 % MAX_LIST_ENTRIES;
        for (unsigned i = 0; i < book->gpa_count; i++) {
            uint8_t byte = choice->pick < 8 ? i : value >> 8 * i;

            rig_store(choice->rig, list + i * sizeof(uint64_t),
                      TDXSIM_GPA_ENTRY(place_gpa(choice->rig, byte),
                                       byte < 0x80 ? TDXSIM_GPA_OP_MIGRATE : byte / 16 % 4));
        }
    }

    bool has_attributes = book->l2_vms && (choice->leaf->number == TDXSIM_TDH_IMPORT_MEM ||
                                           choice->leaf->number == TDXSIM_TDH_EXPORT_MEM);
    return TDXSIM_GPA_LIST(list, max_u64(book->gpa_count, 1)) | has_attributes;
}

static uint64_t state_buffers(const struct choice *choice)
{
    bool exports = choice->leaf->number < TDXSIM_TDH_IMPORT_ABORT;
    unsigned count = exports ? DATA_BUFFERS : choice->rig->book.state_pages;

    if (choice->pick >= 0x80 || count == 0)
        count = 1 + choice->pick / 2 % DATA_BUFFERS;
    return TDXSIM_PAGE_LIST(page_list(choice, BUFFER_PAGE_LIST), count);
}

/* The last two picks are the field, and its own the element. */
static uint64_t field_id(const struct choice *choice)
{
    static size_t counts[TDXSIM_SCOPE_VCPU + 1];
    const enum tdxsim_scope scope = choice->leaf->scope;
    const uint8_t *index = &choice->move->pick[MOVE_PICKS - 2];

    while (tdxsim_field_at(scope, counts[scope]))
        counts[scope]++;
    if (choice->pick == UINT8_MAX)
        return UINT64_MAX;

    const struct tdxsim_field_info *field =
        tdxsim_field_at(scope, (index[0] | index[1] << 8) % counts[scope]);
    if (choice->pick >= UNUSUAL)
        return field->id + (choice->move->value & UINT16_MAX);
    return field->id + choice->pick / field->elements % field->count * field->stride +
           choice->pick % field->elements;
}

static uint64_t flags(const struct choice *choice)
{
    const uint8_t pick = choice->pick;

    if (is_named(choice, "vm_and_flags"))
        return TDXSIM_L2_VM((1 + pick / 4) % 4) | pick % 4;
    if (is_named(choice, "type_and_function"))
        return pick % 2 ? 0 : BIT(12) | 1;
    if (choice->leaf->number == TDXSIM_TDG_MEM_PAGE_ATTR_WR && pick < UNUSUAL)
        return is_named(choice, "mask")
                   ? (uint64_t)(pick % 2 ? 0xff : 0x0f) << 16 * (1 + pick / 2 % 3)
                   : (0x8000 | pick) * UINT64_C(0x0001000100010000);
    if (is_named(choice, "mask") && pick == 0)
        return choice->leaf->number == TDXSIM_TDG_VP_VMCALL ? TDXSIM_GHCI_MASK : UINT64_MAX;
    return pick_number(choice->rig, choice->move, pick);
}

static const struct binding *binding(const struct choice *choice)
{
    return &choice->rig->book.bindings[choice->move->pick[0] % 2];
}

static uint64_t number(const struct choice *choice)
{
    if (choice->pick == 0 && is_named(choice, "uuid"))
        return binding(choice)->uuid[choice->name[strlen("uuid")] - '0'];
    if (choice->pick == 0 && is_named(choice, "sysinfo_size"))
        return KIB;
    if (choice->pick == 0 && is_named(choice, "cmr_count"))
        return 32;
    if (is_named(choice, "tdmr_count") || is_named(choice, "handoff_version"))
        return pick_number(choice->rig, choice->move, choice->pick ^ 1);
    return pick_number(choice->rig, choice->move, choice->pick);
}

/* Scenes give their TDs KeyIDs in order. An odd pick is one of those. */
static uint64_t keyid(const struct choice *choice)
{
    const unsigned tds = choice->rig->book.tdrs.count;

    if (choice->pick % 2 && tds)
        return RIG_MODULE_KEYID + 1 + choice->pick / 2 % tds;
    return RIG_MODULE_KEYID + (tds + 1 + choice->pick / 2) % (RIG_TD_KEYIDS + 1);
}

static uint64_t operand_value(const struct choice *choice, enum tdxsim_kind kind)
{
    struct rig *rig = choice->rig;
    const uint8_t pick = choice->pick;

    switch (kind) {
    case TDXSIM_KIND_FLAGS:
        return flags(choice);
    case TDXSIM_KIND_TDR:
        return pick_page(&rig->book.tdrs, pick);
    case TDXSIM_KIND_TDVPR:
        return pick_page(&rig->book.tdvprs, pick);
    case TDXSIM_KIND_FREE_PAGE:
        return free_page(choice);
    case TDXSIM_KIND_HPA:
        return hpa(choice);
    case TDXSIM_KIND_HPA_LEVEL:
        return hpa_and_level(choice);
    case TDXSIM_KIND_SHARED_BUFFER:
        return shared_buffer(choice);
    case TDXSIM_KIND_GPA:
        return pick == 0 && is_named(choice, "guest_state") ? GPA_L2_STATE : pick_gpa(rig, pick);
    case TDXSIM_KIND_GPA_LEVEL:
        return pick_mapping(rig, pick);
    case TDXSIM_KIND_FIELD_ID:
        return field_id(choice);
    case TDXSIM_KIND_KEYID:
        return keyid(choice);
    case TDXSIM_KIND_MBMD:
        return TDXSIM_MBMD_BUFFER(buffer_hpa(BUFFER_MBMD), pick < UNUSUAL ? MBMD_BUFFER_SIZE : 8);
    case TDXSIM_KIND_PAGE_LIST:
        return state_buffers(choice);
    case TDXSIM_KIND_GPA_LIST:
        return gpa_list(choice);
    case TDXSIM_KIND_STREAM:
        return (pick % 2 ? TDXSIM_MIG_RESUME : 0) | (pick % 8 < 6 ? 0 : 1 + pick / 0x80);
    case TDXSIM_KIND_BINDING:
        return binding(choice)->handle;
    default:
        return number(choice);
    }
}

const struct tdxsim_leaf_info *pick_leaf(enum tdxsim_side side, const struct move *move)
{
    static size_t counts[TDXSIM_SIDE_GUEST + 1];
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(side, move->leaf);

    while (tdxsim_leaf_at(side, counts[side]))
        counts[side]++;
    return leaf ? leaf : tdxsim_leaf_at(side, move->leaf % counts[side]);
}

static bool names_private_page(enum tdxsim_kind kind)
{
    return kind >= TDXSIM_KIND_TDR && kind <= TDXSIM_KIND_HPA_LEVEL;
}

void pick_operands(struct rig *rig, const struct tdxsim_leaf_info *leaf, const struct move *move,
                   struct tdxsim_regs *regs)
{
    unsigned version = field_get(move->place, PLACE_VERSION);
    unsigned count = 0;

    while (leaf->inputs[count])
        count++;
    unsigned flipped = move->flip_operand ? (move->flip_operand - 1U) % (count + 1) : UINT8_MAX;

    regs->rax = WITH_VERSION(leaf->number, version % (leaf->max_version + 1));
    if (flipped == count)
        regs->rax ^= BIT(16 + move->flip_bit % 47);
    for (unsigned i = 0; i < count; i++) {
        const struct tdxsim_operand_info *operand = leaf->inputs[i];
        const struct choice choice = {rig, leaf, move, operand->name, move->pick[i]};
        uint64_t value = operand_value(&choice, operand->kind);

        /* Most flags lie in bit 0. */
        if (flipped == i)
            value ^= BIT(move->flip_bit < 192 ? move->flip_bit % 64 : 0);
        regs->gpr[operand->reg] = not_secret(value);
        if (!names_private_page(operand->kind))
            rig_expose(rig, value);
    }
}

unsigned pick_lp(const struct move *move, unsigned usual)
{
    unsigned lp = field_get(move->place, PLACE_LP);

    return lp < RIG_LPS ? usual : lp - RIG_LPS;
}

void pick_conditions(const struct rig *rig, const struct move *move, struct deed *deed)
{
    static const uint32_t locks[] = {
        0,
        TDXSIM_OPERAND_RCX,
        TDXSIM_OPERAND_RDX,
        TDXSIM_OPERAND_R8,
        TDXSIM_OPERAND_R9,
        TDXSIM_OPERAND_R12,
        TDXSIM_OPERAND_R13,
        TDXSIM_OPERAND_TDR,
        TDXSIM_OPERAND_OP_STATE,
        TDXSIM_OPERAND_SEPT_TREE,
        TDXSIM_OPERAND_TD_EPOCH,
        TDXSIM_OPERAND_RTMR,
        TDXSIM_OPERAND_KOT,
        TDXSIM_OPERAND_MIG,
        TDXSIM_OPERAND_MIGSC,
        TDXSIM_OPERAND_SERVTD_BINDINGS,
    };
    const unsigned detail = move->condition / 8;

    deed->conditions = (struct conditions){
        .pending = move->condition % 8 == 1 || move->condition % 8 == 2,
        .no_entropy = move->condition % 8 == 3,
        .key_busy = move->condition % 8 == 4,
        .busy = rig->contended && move->condition % 8 == 5,
        .busy_operand = locks[detail % COUNT_OF(locks)],
    };
    deed->hold = rig->contended && move->condition % 8 >= 6 ? 1 + detail % 16 : 0;
}
