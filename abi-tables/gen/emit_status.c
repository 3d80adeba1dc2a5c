/* Completion statuses, and the names that their details have. */
#include "gen.h"

static const char declarations[] =
    "\nstruct abi_status {\n"
    "    uint64_t value;\n"
    "    const char *name;\n"
    "    const char *detail; /* What bits 31:0 hold, such as \"operand\"; or NULL. */\n"
    "    const char *cause;\n"
    "};\n\n"
    "/* Ends in a row without a name. */\n"
    "extern const struct abi_status abi_statuses[];\n\n"
    "/* By number, with NULL in the gaps. */\n"
    "#define ABI_NAME_LIMIT 512\n";

static void put_statuses(const struct emit *out, FILE *page, const json_t *rows, bool define)
{
    rows_check_keys(rows, "name value detail cause");
    rows_check_unique(rows, "value");
    FOR_EACH(row, rows) {
        const char *name = row_string(row, "name");
        uint64_t value = row_number(row, "value");

        if (define) {
            put(out->h, "#define %-44s UINT64_C(0x%016" PRIX64 ")\n", name, value);
            put_public(out, name, value);
        }
        put(out->c, "    {0x%016" PRIX64 ", %s, %s,\n     %s},\n", value, quoted(name),
            quoted(row_string_or(row, "detail", NULL)), quoted(row_string(row, "cause")));
        put(page, "| 0x%016" PRIX64 " | %s | %s | %s |\n", value, name,
            row_string_or(row, "detail", ""), row_string(row, "cause"));
    }
}

static void put_names(const struct emit *out, FILE *page, const char *key, const char *heading)
{
    const json_t *rows = table("statuses", key);

    rows_check_unique(rows, "id");
    put(out->h, "extern const char *const abi_%s[ABI_NAME_LIMIT];\n", key);
    put(out->c, "\nconst char *const abi_%s[ABI_NAME_LIMIT] = {\n", key);
    put(page, "\n## %s\n\n| Number | Name |\n|---|---|\n", heading);
    FOR_EACH(row, rows) {
        const char *name = row_string(row, "name");

        put(out->c, "    [%" PRIu64 "] = %s,\n", row_number(row, "id"), quoted(name));
        put(page, "| %" PRIu64 " | %s |\n", row_number(row, "id"), name);
    }
    put(out->c, "};\n");
}

void emit_status(const struct emit *out)
{
    const json_t *operands = table("statuses", "operands");
    FILE *page = page_open("statuses", "Statuses");

    put(page,
        "Bit 63 marks an error, bit 62 one that a retry will not cure, and bit 61 one that is\n"
        "fatal to the TD. Bit 60 is the host's hint that it could not help. Bits 47:40 give\n"
        "the class, and bits 31:0 details. `tdxsim explain STATUS` takes one apart.\n\n"
        "| Value | Name | Details | Usual cause |\n|---|---|---|---|\n");
    put(out->constants, "\n/* Completion statuses. Bits 31:0 of RAX carry details. */\n");
    put(out->c, "const struct abi_status abi_statuses[] = {\n");
    put_statuses(out, page, table("statuses", "statuses"), true);
    put_statuses(out, page, table("statuses", "linux_statuses"), false);
    put(out->c, "    {0},\n};\n");

    put(out->constants, "\n/* Operand IDs, the details of a status that blames an operand. */\n");
    put(out->h, "\n");
    FOR_EACH(row, operands) {
        const char *name = text("OPERAND_%s", row_string(row, "name"));

        put(out->h, "#define %-44s UINT64_C(%" PRIu64 ")\n", name, row_number(row, "id"));
        put_public(out, name, row_number(row, "id"));
    }

    put(out->constants,
        "\n/* VMX exit reasons, the details of a TD exit or of an exit to L1. */\n");
    FOR_EACH(row, table("statuses", "exit_reasons"))
        put_public(out, text("REASON_%s", row_string(row, "name")), row_number(row, "id"));

    put(out->h, "%s", declarations);
    put_names(out, page, "classes", "Classes");
    put_names(out, page, "operands", "Operand IDs");
    put_names(out, page, "exit_reasons", "Exit reasons");
}
