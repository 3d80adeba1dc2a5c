/* Page types, the operation states of a TD and the states of a Secure EPT entry. */
#include "gen.h"

static const char declarations[] =
    "struct abi_state {\n"
    "    const char *name; /* NULL for a value that is no state; its facts are then 0. */\n"
    "    uint32_t facts;   /* enum op_fact or enum sept_fact */\n"
    "    uint32_t bit;     /* Its bit in a leaf's `op_states` or `sept_states`. */\n"
    "    uint8_t encoding; /* Secure EPT: the state bits of the entry, gathered. */\n"
    "};\n\n"
    "/* Each is indexed by the value that the ABI reports. */\n"
    "extern const struct abi_state abi_page_types[16];\n"
    "extern const struct abi_state abi_op_states[16];\n"
    "extern const struct abi_state abi_sept_states[256];\n\n"
    "/* From an encoding to its enum sept_state. One that means nothing gives 0. */\n"
    "extern const uint8_t abi_sept_state_of[256];\n"
    "extern const uint8_t abi_l2_sept_state_of[16];\n\n"
    "/* Whether any of `facts` holds in `state`, which may be any number. */\n"
    "static inline bool abi_op_state_is(unsigned state, uint32_t facts)\n"
    "{\n"
    "    return state < 16 && (abi_op_states[state].facts & facts);\n"
    "}\n\n"
    "static inline bool abi_sept_state_is(unsigned state, uint32_t facts)\n"
    "{\n"
    "    return state < 256 && (abi_sept_states[state].facts & facts);\n"
    "}\n";

static void put_values(const struct emit *out, const json_t *rows, const char *prefix)
{
    rows_check_keys(rows, "name value encoding facts meaning extension");
    rows_check_unique(rows, "value");
    FOR_EACH(row, rows) {
        const char *name = text("%s%s", prefix, row_string(row, "name"));

        put(out->h, "    %s = %" PRIu64 ",\n", name, row_number(row, "value"));
        put_public(out, name, row_number(row, "value"));
    }
}

static void put_enum(const struct emit *out, const char *tag, const char *prefix,
                     const json_t *rows, const json_t *more_rows)
{
    put(out->h, "enum %s {\n", tag);
    put_values(out, rows, prefix);
    put_values(out, more_rows, prefix);
    put(out->h, "};\n\n");
}

static void put_facts(FILE *h, const char *tag, const json_t *facts)
{
    put(h, "enum %s {\n", tag);
    FOR_EACH(fact, facts) {
        put(h, "    %s_%s = 1 << %zu, /* %s */\n", upper_name(tag),
            upper_name(row_string(fact, "name")), fact_index, row_string(fact, "meaning"));
    }
    put(h, "};\n\n");
}

static void put_states(FILE *c, const json_t *rows, const char *fact_prefix, bool in_matrix)
{
    FOR_EACH(row, rows) {
        put(c, "    [%" PRIu64 "] = {%s, %s, 0x%x, 0x%" PRIx64 "},\n", row_number(row, "value"),
            quoted(row_string(row, "name")), row_flags(row, "facts", fact_prefix),
            in_matrix ? 1U << row_index : 0, row_number_or(row, "encoding", 0));
    }
}

static void put_encodings(const struct emit *out, const json_t *rows, const char *array)
{
    rows_check_unique(rows, "encoding");
    put(out->c, "const uint8_t %s = {\n", array);
    FOR_EACH(row, rows) {
        const char *name = row_string(row, "name");

        put(out->h, "#define SEPT_ENCODING_%-34s 0x%02" PRIx64 "\n", name,
            row_number(row, "encoding"));
        put(out->c, "    [SEPT_ENCODING_%s] = SEPT_STATE_%s,\n", name, name);
    }
    put(out->c, "};\n\n");
    put(out->h, "\n");
}

static void page_states(FILE *page, const char *heading, const json_t *rows)
{
    put(page, "## %s\n\n| Value | Name | Facts |\n|---|---|---|\n", heading);
    FOR_EACH(row, rows) {
        put(page, "| %" PRIu64 " | %s%s | %s |\n", row_number(row, "value"),
            row_string(row, "name"), row_has(row, "extension") ? " (provisional)" : "",
            row_joined(row, "facts"));
    }
    put(page, "\n");
}

static void page_rules(FILE *page, const char *kind)
{
    const json_t *facts = table("states", text("%s_facts", kind));
    const json_t *matrix = table("states", text("%s_states_by_leaf", kind));

    put(page, "| Fact | Meaning |\n|---|---|\n");
    FOR_EACH(fact, facts)
        put(page, "| %s | %s |\n", row_string(fact, "name"), row_string(fact, "meaning"));
    put(page, "\n| Leaf | States that allow it |\n|---|---|\n");
    FOR_EACH(row, matrix)
        put(page, "| %s | %s |\n", row_string(row, "leaf"), row_joined(row, "states"));
    put(page, "\n");
}

static void write_page(void)
{
    FILE *page = page_open("states", "States");
    const json_t *page_types = table("states", "page_types");

    page_states(page, "Operation states of a TD", table("states", "op_states"));
    page_rules(page, "op");
    page_states(page, "States of a Secure EPT entry", table("states", "sept_states"));
    page_rules(page, "sept");
    page_states(page, "States of an L2 Secure EPT entry", table("states", "l2_sept_states"));
    put(page, "## Page types\n\n| Value | Name | Page |\n|---|---|---|\n");
    FOR_EACH(row, page_types) {
        put(page, "| %" PRIu64 " | %s | %s |\n", row_number(row, "value"), row_string(row, "name"),
            row_string(row, "meaning"));
    }
}

void emit_states(const struct emit *out)
{
    const json_t *page_types = table("states", "page_types");
    const json_t *op_states = table("states", "op_states");
    const json_t *sept_states = table("states", "sept_states");
    const json_t *l2_states = table("states", "l2_sept_states");

    put(out->constants, "\n/* Page types, as TDH.PHYMEM.PAGE.RDMD reports them. */\n");
    put_enum(out, "page_type", "PT_", page_types, NULL);
    put(out->constants, "\n/* Operation states of a TD, as its field OP_STATE reports them. */\n");
    put_enum(out, "op_state", "OP_STATE_", op_states, NULL);
    put(out->constants, "\n/* States of a Secure EPT entry, as bits 15:8 of RDX report them. */\n");
    put_enum(out, "sept_state", "SEPT_STATE_", sept_states, l2_states);
    put_facts(out->h, "op_fact", table("states", "op_facts"));
    put_facts(out->h, "sept_fact", table("states", "sept_facts"));
    put_encodings(out, sept_states, "abi_sept_state_of[256]");
    put_encodings(out, l2_states, "abi_l2_sept_state_of[16]");
    put(out->h, "%s", declarations);

    put(out->c, "const struct abi_state abi_page_types[16] = {\n");
    put_states(out->c, page_types, "", false);
    put(out->c, "};\n\nconst struct abi_state abi_op_states[16] = {\n");
    put_states(out->c, op_states, "OP_FACT_", true);
    put(out->c, "};\n\nconst struct abi_state abi_sept_states[256] = {\n");
    put_states(out->c, sept_states, "SEPT_FACT_", true);
    put_states(out->c, l2_states, "SEPT_FACT_", false);
    put(out->c, "};\n");
    write_page();
}
