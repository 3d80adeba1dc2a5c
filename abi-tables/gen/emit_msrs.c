/* What becomes of a guest's RDMSR and WRMSR. */
#include "gen.h"

static const char declarations[] =
    "#include \"abi/cpuid.h\"\n\n"
    "enum abi_msr_action {\n"
    "    ABI_MSR_GP,\n"
    "    ABI_MSR_VE,\n"
    "    ABI_MSR_CONSTANT,\n"
    "    ABI_MSR_IGNORED,\n"
    "    ABI_MSR_EMULATED,\n"
    "};\n\n"
    "/* The first of these that applies. A condition holds if the TD has all its flags. */\n"
    "struct abi_msr_access {\n"
    "    uint64_t direct_if;\n"
    "    uint64_t ve_if;\n"
    "    enum abi_msr_action otherwise;\n"
    "    uint32_t value; /* of a constant */\n"
    "};\n\n"
    "struct abi_msr_rule {\n"
    "    uint32_t first, last;\n"
    "    struct abi_msr_access read, write;\n"
    "};\n\n"
    "extern const struct abi_msr_rule abi_msr_rules[]; /* In ascending order. */\n"
    "extern const struct abi_msr_access abi_msr_unlisted;\n\n";

#define UNLISTED "{FLAG_NEVER, FLAG_FULL_VE, ABI_MSR_GP, 0}"

static const json_t *access_of(const json_t *row, const char *direction)
{
    return json_object_get(row, row_has(row, "access") ? "access" : direction);
}

static const char *last_resort(const json_t *access)
{
    return json_is_string(access) ? json_string_value(access) : row_string_or(access, "else", "gp");
}

static const char *condition(const json_t *access, const char *key)
{
    return row_has(access, key) ? row_flags(access, key, "FLAG_") : "FLAG_NEVER";
}

static const char *access_initializer(const json_t *access)
{
    if (!access)
        return UNLISTED;
    if (strcmp(last_resort(access), "direct") == 0)
        return "{0, FLAG_NEVER, ABI_MSR_GP, 0}";
    return text("{%s, %s, ABI_MSR_%s, %#" PRIx64 "}", condition(access, "direct_if"),
                condition(access, "ve_if"), upper_name(last_resort(access)),
                row_number_or(access, "value", 0));
}

static const char *access_in_words(const json_t *access)
{
    if (!access)
        return "#VE if FULL_VE, else #GP";

    const char *words = last_resort(access);
    if (strcmp(words, "gp") == 0 || strcmp(words, "ve") == 0)
        words = text("#%s", upper_name(words));
    if (row_has(access, "value"))
        words = text("reads %#" PRIx64, row_number(access, "value"));
    if (row_has(access, "ve_if"))
        words = text("#VE if %s, else %s", row_joined(access, "ve_if"), words);
    if (row_has(access, "direct_if"))
        words = text("direct if %s, else %s", row_joined(access, "direct_if"), words);
    return words;
}

static void emit_page(const json_t *rows)
{
    const json_t *flags = table("cpuid", "flags");
    FILE *page = page_open("msrs", "MSRs in a TD");

    put(page,
        "A direct access reaches the CPU without a VM exit. For an MSR that is not listed,\n"
        "either access is %s. In an L2 VM an exit to L1 takes the place of #VE.\n\n"
        "| MSR | Name | RDMSR | WRMSR |\n|---|---|---|---|\n",
        access_in_words(NULL));
    FOR_EACH(row, rows)
        put(page, "| %s%s%s | %s | %s | %s |\n", row_string(row, "first"),
            row_has(row, "last") ? " to " : "", row_string_or(row, "last", ""),
            row_string(row, "name"), access_in_words(access_of(row, "read")),
            access_in_words(access_of(row, "write")));

    put(page, "\n## Conditions\n\n| Name | Holds if |\n|---|---|\n");
    FOR_EACH(flag, flags)
        put(page, "| %s | %s |\n", row_string(flag, "name"), row_string(flag, "means"));
}

void emit_msrs(const struct emit *out)
{
    const json_t *rows = table("msrs", "msrs");
    uint64_t next = 0;

    rows_check_keys(rows, "first last name access read write");
    put(out->h, "%s#define ABI_MSR_RULES %zu\n", declarations, json_array_size(rows));
    put(out->c, "const struct abi_msr_access abi_msr_unlisted = " UNLISTED ";\n\n");
    put(out->c, "const struct abi_msr_rule abi_msr_rules[] = {\n");
    FOR_EACH(row, rows) {
        uint64_t first = row_number(row, "first");
        uint64_t last = row_number_or(row, "last", first);

        if (first < next || last < first)
            fail(row, "MSRs must ascend");
        if ((last & ~UINT64_C(0xc0000000)) >= 0x2000)
            fail(row, "an MSR bitmap has no bit for this MSR");
        next = last + 1;
        put(out->c, "    {%#" PRIx64 ", %#" PRIx64 ", %s, %s},\n", first, last,
            access_initializer(access_of(row, "read")),
            access_initializer(access_of(row, "write")));
    }
    put(out->c, "};\n");
    emit_page(rows);
}
