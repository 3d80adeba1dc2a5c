/* The bits of TDX_FEATURES0, and the page that says how each leaf and feature is checked. */
#include "gen.h"

static const char introduction[] =
    "Every leaf and feature below is implemented. The last column says what it is checked\n"
    "against.\n\n"
    "- **Intel's module**: it answers as module 1.5.25 does, in recordings that the tests replay\n"
    "  or in [differential testing](../differential-testing.md).\n"
    "- **Specification only**: it follows Intel's documents or source, and has tests of its own.\n"
    "- **Provisional**: it behaves as described in public, but its numbers or layouts are ours.\n\n"
    "What names an extension is later than 1.5.25, and is off unless the configuration has it.\n\n"
    "| Leaf or feature | Extension | Does | Checked against |\n|---|---|---|---|\n";

static void page_row(FILE *page, const char *name, const json_t *row)
{
    static const char *const labels[] = {"Specification only", "Intel's module", "Provisional"};
    unsigned checked = row_choice(row, "checked", "specification module provisional");

    put(page, "| %s | %s | %s | %s |\n", name, row_has(row, "extension") ? row_extension(row) : "",
        row_string(row, "does"), labels[checked]);
}

static void write_page(const json_t *features)
{
    static const char *const sides[] = {"host", "guest", "loader"};
    FILE *page = page_open("coverage", "What is implemented, and how it is checked");

    put(page, "%s", introduction);
    for (size_t i = 0; i < COUNT_OF(sides); i++) {
        const json_t *leaves = table("leaves", sides[i]);

        FOR_EACH(leaf, leaves)
            page_row(page, row_string(leaf, "name"), leaf);
    }
    FOR_EACH(row, features) {
        page_row(page,
                 text("%s (bit %" PRIu64 ")", row_string(row, "name"), row_number(row, "bit")),
                 row);
    }
}

void emit_features(const struct emit *out)
{
    const json_t *features = table("features", "features");

    rows_check_keys(features, "name bit extension checked does");
    rows_check_unique(features, "bit");
    put(out->constants, "\n/* The bits of the global field TDX_FEATURES0. */\n");
    put(out->c, "#include <tdxsim/base.h>\n\nuint64_t abi_features0(uint32_t extensions)\n{\n");
    put(out->c, "    uint64_t features = 0;\n\n");
    FOR_EACH(row, features) {
        const char *name = text("FEATURE_%s", row_string(row, "name"));
        uint64_t bit = row_number(row, "bit");

        if (bit > 63)
            fail(row, "TDX_FEATURES0 has 64 bits");
        put(out->constants, "#define TDXSIM_%-52s (UINT64_C(1) << %" PRIu64 ")\n", name, bit);
        put(out->h, "#define ABI_%-40s (UINT64_C(1) << %" PRIu64 ")\n", name, bit);
        if (row_has(row, "extension"))
            put(out->c, "    if (extensions & %s)\n    ", row_extension(row));
        put(out->c, "    features |= ABI_%s;\n", name);
    }
    put(out->c, "    return features;\n}\n");
    put(out->h, "\n/* What a module with these extensions has, on a CPU that lacks nothing. */\n");
    put(out->h, "uint64_t abi_features0(uint32_t extensions);\n");
    write_page(features);
}
