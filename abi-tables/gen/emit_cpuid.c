/* CPUID: what the module requires of the CPU, what a host may configure and what a guest sees. */
#include <stdlib.h>

#include "gen.h"

#define NO_SUBLEAF          UINT32_MAX
#define FIRST_EXTENDED_LEAF 0x80000000U
#define FIRST_EXTENDED_BIT  52 /* in CPUID_FIXED0_BITMAP */

static const char *const registers[] = {"eax", "ebx", "ecx", "edx"};

static const char declarations[] =
    "#define ABI_CPUID_NO_SUBLEAF UINT32_MAX\n\n"
    "/* Masks are indexed by register: EAX, EBX, ECX, EDX. */\n"
    "struct abi_cpuid_rule {\n"
    "    uint32_t leaf, subleaf;\n"
    "    int config;          /* The slot in TD_PARAMS, or -1. */\n"
    "    uint64_t needs;      /* Without all these flags, the leaf is zero. */\n"
    "    uint32_t checked[4]; /* The CPU must have `expected` in these bits. */\n"
    "    uint32_t expected[4];\n"
    "    uint32_t uniform[4]; /* The same on every LP. */\n"
    "    uint32_t zero[4];    /* For a guest: 0, or filled in when it asks. */\n"
    "    uint32_t one[4];\n"
    "    uint32_t host[4];    /* The host sets these as it likes. */\n"
    "    uint32_t allow[4];   /* The host may pass on the CPU's bit. */\n"
    "};\n\n"
    "/* Bits that are zero for a TD without all the flags. */\n"
    "struct abi_cpuid_gate {\n"
    "    uint8_t row, reg;\n"
    "    uint32_t bits;\n"
    "    uint64_t needs;\n"
    "};\n\n"
    "/* Reasons for refusals that name a bit. Either is NULL where it cannot arise. */\n"
    "struct abi_cpuid_bit {\n"
    "    uint8_t row, reg, bit;\n"
    "    const char *wrong_in_cpu;\n"
    "    const char *not_settable;\n"
    "};\n\n"
    "extern const struct abi_cpuid_rule abi_cpuid_rules[];\n"
    "extern const struct abi_cpuid_gate abi_cpuid_gates[];\n"
    "extern const struct abi_cpuid_bit abi_cpuid_bits[];\n"
    "extern const uint8_t abi_cpuid_config_rows[]; /* By slot in TD_PARAMS. */\n\n";

/* The word numbered `index` in a text of words and single spaces, or NULL. */
static const char *word_at(const char *words, unsigned index)
{
    for (; words && index > 0; index--) {
        words = strchr(words, ' ');
        words = words ? words + 1 : NULL;
    }
    return words && *words ? text("%.*s", (int)strcspn(words, " "), words) : NULL;
}

static const char *bit_name(const json_t *reg, unsigned bit)
{
    const char *name = word_at(row_string_or(reg, "bits", NULL), bit);

    return name && strcmp(name, "-") != 0 ? name : NULL;
}

static uint32_t word_mask(const json_t *reg, const char *word)
{
    if (strcmp(word, "all") == 0)
        return UINT32_MAX;

    char *end = NULL;
    unsigned long high = strtoul(word, &end, 10);
    unsigned long low = *end == ':' ? strtoul(end + 1, &end, 10) : high;
    if (*end == '\0' && low <= high && high < 32)
        return UINT32_MAX >> (31 - high) & UINT32_MAX << low;

    for (unsigned bit = 0; bit < 32; bit++) {
        const char *name = bit_name(reg, bit);

        if (name && strcmp(name, word) == 0)
            return 1U << bit;
    }
    fail(reg, "\"%s\" is neither a bit, a range nor a name in \"bits\"", word);
}

static uint32_t words_mask(const json_t *reg, const char *words)
{
    uint32_t mask = 0;

    for (unsigned i = 0; word_at(words, i); i++)
        mask |= word_mask(reg, word_at(words, i));
    return mask;
}

static uint32_t key_mask(const json_t *reg, const char *key)
{
    return words_mask(reg, row_string_or(reg, key, NULL));
}

struct masks {
    uint32_t checked, expected, uniform, zero, one, host, allow;
};

static struct masks register_masks(const json_t *leaf, const char *name)
{
    json_t *reg = json_object_get(leaf, name);
    struct masks masks = {
        .expected = key_mask(reg, "set") | (uint32_t)row_number_or(reg, "is", 0),
        .uniform = row_has(leaf, "uniform") ? ~key_mask(reg, "varies") : 0,
        .one = key_mask(reg, "one") | (uint32_t)row_number_or(reg, "fixed", 0),
        .host = key_mask(reg, "host"),
        .allow = key_mask(reg, "allow"),
    };

    masks.checked = row_has(reg, "is") ? UINT32_MAX : masks.expected | key_mask(reg, "clear");
    masks.zero =
        row_has(leaf, "zero") || row_has(reg, "fixed") ? ~masks.one : key_mask(reg, "zero");
    if ((masks.zero & masks.one) || (masks.host & masks.allow) ||
        ((masks.zero | masks.one) & (masks.host | masks.allow)))
        fail(leaf, "a bit of %s has two rules for the guest", name);
    if ((masks.host | masks.allow) && !row_has(leaf, "config"))
        fail(leaf, "configurable bits need a \"config\" slot");
    return masks;
}

static const char *leaf_title(const json_t *leaf)
{
    const char *number = row_string(leaf, "leaf");

    return row_has(leaf, "subleaf") ? text("%s,%" PRIu64, number, row_number(leaf, "subleaf"))
                                    : number;
}

#define PUT_MASKS(file, of, member)                                                                \
    put(file, "     ." #member " = {%#x, %#x, %#x, %#x},\n", (of)[0].member, (of)[1].member,       \
        (of)[2].member, (of)[3].member)

static void emit_rule(FILE *file, const json_t *leaf)
{
    struct masks masks[4];
    json_t *given = json_array();

    for (size_t r = 0; r < 4; r++) {
        masks[r] = register_masks(leaf, registers[r]);
        json_array_append(given, json_object_get(leaf, registers[r]));
    }
    rows_check_keys(given, "bits is set clear varies fixed zero one host allow gated");
    json_decref(given);

    put(file, "    {.leaf = %s, .subleaf = %#" PRIx64 ", .config = %d, .needs = %s,\n",
        row_string(leaf, "leaf"), row_number_or(leaf, "subleaf", NO_SUBLEAF),
        row_has(leaf, "config") ? (int)row_number(leaf, "config") : -1,
        row_flags(leaf, "needs", "FLAG_"));
    PUT_MASKS(file, masks, checked);
    PUT_MASKS(file, masks, expected);
    PUT_MASKS(file, masks, uniform);
    PUT_MASKS(file, masks, zero);
    PUT_MASKS(file, masks, one);
    PUT_MASKS(file, masks, host);
    PUT_MASKS(file, masks, allow);
    put(file, "    },\n");
}

static void emit_config_rows(const struct emit *out, const json_t *leaves)
{
    size_t count = 0;

    put(out->c, "const uint8_t abi_cpuid_config_rows[] = {\n");
    FOR_EACH(leaf, leaves) {
        if (row_has(leaf, "config")) {
            put(out->c, "    [%" PRIu64 "] = %zu,\n", row_number(leaf, "config"), leaf_index);
            count++;
        }
    }
    put(out->c, "};\n_Static_assert(sizeof(abi_cpuid_config_rows) == %zu, \"no gaps\");\n\n",
        count);
    put(out->h, "#define ABI_CPUID_CONFIGS %zu\n", count);
}

static void emit_gates(const struct emit *out, const json_t *leaves)
{
    size_t count = 0;

    put(out->c, "const struct abi_cpuid_gate abi_cpuid_gates[] = {\n");
    FOR_EACH(leaf, leaves) {
        for (size_t r = 0; r < 4; r++) {
            const json_t *reg = json_object_get(leaf, registers[r]);
            const json_t *gates = json_object_get(reg, "gated");

            FOR_EACH(gate, gates) {
                put(out->c, "    {%zu, %zu, %#x, %s},\n", leaf_index, r,
                    words_mask(reg, row_string(gate, "bits")), row_flags(gate, "needs", "FLAG_"));
                count++;
            }
        }
    }
    put(out->c, "};\n\n");
    put(out->h, "#define ABI_CPUID_GATES %zu\n", count);
}

static size_t emit_register_bits(FILE *file, const json_t *leaf, size_t row, size_t r)
{
    const json_t *reg = json_object_get(leaf, registers[r]);
    struct masks masks = register_masks(leaf, registers[r]);
    uint32_t not_settable = row_has(leaf, "config") ? ~(masks.host | masks.allow) : 0;
    size_t count = 0;

    for (unsigned bit = 0; bit < 32; bit++) {
        if (!bit_name(reg, bit) || !((masks.checked | not_settable) >> bit & 1))
            continue;

        const char *what = text("CPUID(%s).%s bit %u (%s)", leaf_title(leaf),
                                upper_name(registers[r]), bit, bit_name(reg, bit));
        const char *wrong =
            text("the module needs a CPU whose %s is %u", what, masks.expected >> bit & 1);
        const char *refused = text("TD_PARAMS sets %s, which a host cannot configure", what);

        put(file, "    {%zu, %zu, %u, %s, %s},\n", row, r, bit,
            quoted(masks.checked >> bit & 1 ? wrong : NULL),
            quoted(not_settable >> bit & 1 ? refused : NULL));
        count++;
    }
    return count;
}

static void emit_bits(const struct emit *out, const json_t *leaves)
{
    size_t count = 0;

    put(out->c, "const struct abi_cpuid_bit abi_cpuid_bits[] = {\n");
    FOR_EACH(leaf, leaves) {
        for (size_t r = 0; r < 4; r++)
            count += emit_register_bits(out->c, leaf, leaf_index, r);
    }
    put(out->c, "};\n");
    put(out->h, "#define ABI_CPUID_BITS %zu\n", count);
}

static uint64_t fixed0_bitmap(void)
{
    const json_t *leaves = table("cpuid", "zero_leaves");
    uint64_t bitmap = 0;

    FOR_EACH(row, leaves) {
        uint64_t leaf = row_number(row, "leaf");
        uint64_t bit =
            leaf < FIRST_EXTENDED_LEAF ? leaf : leaf - FIRST_EXTENDED_LEAF + FIRST_EXTENDED_BIT;

        if (bit > 63)
            fail(row, "the bitmap has no room for this leaf");
        bitmap |= UINT64_C(1) << bit;
    }
    return bitmap;
}

static void emit_page_row(FILE *page, const json_t *leaf, size_t r)
{
    const json_t *reg = json_object_get(leaf, registers[r]);

    if (!row_has(reg, "is") && !row_has(reg, "set") && !row_has(reg, "clear") &&
        !row_has(reg, "host") && !row_has(reg, "allow"))
        return;
    put(page, "| %s | %s | %s | %s | %s | %s | %s |\n", leaf_title(leaf), upper_name(registers[r]),
        row_has(reg, "is") ? text("= %s", row_string(reg, "is")) : row_string_or(reg, "set", ""),
        row_string_or(reg, "clear", ""),
        row_has(leaf, "config") ? text("%" PRIu64, row_number(leaf, "config")) : "",
        row_string_or(reg, "host", ""), row_string_or(reg, "allow", ""));
}

static void emit_page(const json_t *leaves)
{
    FILE *page = page_open("cpuid", "CPUID");

    put(page, "TDH.SYS.INIT checks the bits that the CPU must have set or clear. In TD_PARAMS, a\n"
              "host gives any value to the free bits of a slot, and sets an optional bit to pass\n"
              "on the CPU's own. It must leave all others zero.\n\n"
              "| Leaf | Register | CPU: set | CPU: clear | Slot | Free | Optional |\n"
              "|---|---|---|---|---|---|---|\n");
    FOR_EACH(leaf, leaves) {
        for (size_t r = 0; r < 4; r++)
            emit_page_row(page, leaf, r);
    }
}

void emit_cpuid(const struct emit *out)
{
    const json_t *flags = table("cpuid", "flags");
    const json_t *leaves = table("cpuid", "leaves");

    rows_check_unique(flags, "bit");
    rows_check_keys(leaves, "leaf subleaf name config needs uniform zero eax ebx ecx edx");
    FOR_EACH(flag, flags)
        put(out->h, "#define FLAG_%-18s (UINT64_C(1) << %" PRIu64 ") /* %s */\n",
            row_string(flag, "name"), row_number(flag, "bit"), row_string(flag, "means"));

    put(out->h, "\n%s#define ABI_CPUID_ROWS %zu\n", declarations, json_array_size(leaves));
    put(out->h, "#define ABI_CPUID_FIXED0_BITMAP UINT64_C(%#" PRIx64 ")\n", fixed0_bitmap());
    put(out->c, "const struct abi_cpuid_rule abi_cpuid_rules[] = {\n");
    FOR_EACH(leaf, leaves)
        emit_rule(out->c, leaf);
    put(out->c, "};\n\n");
    emit_config_rows(out, leaves);
    emit_gates(out, leaves);
    emit_bits(out, leaves);
    emit_page(leaves);
}
