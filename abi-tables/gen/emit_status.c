/* Completion statuses and operand IDs. */
#include "gen.h"

void emit_status(const struct emit *out)
{
    const json_t *statuses = table("statuses", "statuses");
    const json_t *operands = table("statuses", "operands");

    put(out->constants, "\n/* Completion statuses. Bits 31:0 of RAX carry details. */\n");
    FOR_EACH(row, statuses) {
        put(out->h, "#define %-44s UINT64_C(0x%016" PRIX64 ")\n", row_string(row, "name"),
            row_number(row, "value"));
        put_public(out, row_string(row, "name"), row_number(row, "value"));
    }
    put(out->constants, "\n/* Operand IDs, the details of a status that blames an operand. */\n");
    FOR_EACH(row, operands) {
        const char *name = text("OPERAND_%s", row_string(row, "name"));

        put(out->h, "#define %-44s UINT64_C(%" PRIu64 ")\n", name, row_number(row, "id"));
        put_public(out, name, row_number(row, "id"));
    }
}
