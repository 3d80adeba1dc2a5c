/* The leaves of SEAMCALL and TDCALL: numbers, dispatch rows and handler prototypes. */
#include "gen.h"

#define LOADER_BIT (UINT64_C(1) << 63)

static const char declarations[] =
    "enum abi_leaf_flag {\n"
    "    ABI_LEAF_BEFORE_READY = 1 << 0,   /* May run before the module is in SYS_READY. */\n"
    "    ABI_LEAF_AFTER_SHUTDOWN = 1 << 1, /* May run once the module is shut down. */\n"
    "    ABI_LEAF_PROVISIONAL = 1 << 2,    /* Its number or its operands are our guess. */\n"
    "};\n\n"
    "struct abi_leaf {\n"
    "    uint64_t (*handler)(struct call *c); /* NULL for P-SEAMLDR's leaves. */\n"
    "    const char *name;                    /* Such as \"TDH.MNG.CREATE\". */\n"
    "    uint16_t number;\n"
    "    /* The dispatcher refuses a version only where this is 0. Other leaves check their own. "
    "*/\n"
    "    uint8_t max_version;\n"
    "    uint8_t flags;        /* enum abi_leaf_flag */\n"
    "    uint32_t extension;   /* The enum tdxsim_extension that enables it, or 0. */\n"
    "    uint32_t op_states;   /* The states in which it is allowed, by abi_state.bit. */\n"
    "    uint32_t sept_states;\n"
    "    const struct tdxsim_leaf_info *info;\n"
    "};\n\n"
    "static inline bool abi_leaf_allows_op_state(const struct abi_leaf *leaf, unsigned state)\n"
    "{\n"
    "    return state < 16 && (leaf->op_states & abi_op_states[state].bit);\n"
    "}\n\n"
    "static inline bool abi_leaf_allows_sept_state(const struct abi_leaf *leaf, unsigned state)\n"
    "{\n"
    "    return state < 256 && (leaf->sept_states & abi_sept_states[state].bit);\n"
    "}\n";

static bool is_loader(const char *side)
{
    return strcmp(side, "loader") == 0;
}

/* The leaf's row of the matrix over `kind`, as a mask of row numbers. */
static uint32_t allowed_states(const json_t *leaf, const char *kind)
{
    const json_t *states = table("states", kind);
    const json_t *matrix = table("states", text("%s_by_leaf", kind));
    const json_t *row = row_find(matrix, "leaf", row_string(leaf, "name"));
    uint32_t mask = 0;

    FOR_EACH(state, states) {
        if (row_lists(row, "states", row_string(state, "name")))
            mask |= 1U << state_index;
    }
    if ((size_t)__builtin_popcount(mask) != json_array_size(row_list(row, "states")))
        fail(row, "a state is unknown or repeated");
    return mask;
}

static void put_numbers(const struct emit *out, const char *side, const json_t *leaves)
{
    if (!is_loader(side))
        put(out->h, "\nenum %s_leaf {\n", side);
    FOR_EACH(leaf, leaves) {
        const char *name = upper_name(row_string(leaf, "name"));
        uint64_t number = row_number(leaf, "number") | (is_loader(side) ? LOADER_BIT : 0);

        if (row_lists(leaf, "flags", "provisional"))
            put(out->constants, "/* PROVISIONAL: the next leaf is not known to be Intel's. */\n");
        put_public(out, name, number);
        if (!is_loader(side))
            put(out->h, "    %s = %" PRIu64 ",\n", name, number);
    }
    if (!is_loader(side))
        put(out->h, "};\n\n");
}

/* An operand is written "REGISTER NAME KIND", or "REGISTER KIND" if the kind is its name. */
struct operand {
    char reg[8], name[32], kind[32];
    unsigned gpr;
};

static struct operand parse_operand(const json_t *words)
{
    static const char *const registers[] = {"rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi",
                                            "r8",  "r9",  "r10", "r11", "r12", "r13", "r14", "r15"};
    struct operand operand = {0};
    int count =
        sscanf(json_string_value(words), "%7s %31s %31s", operand.reg, operand.name, operand.kind);

    if (count == 2)
        memcpy(operand.kind, operand.name, sizeof(operand.kind));
    while (operand.gpr < COUNT_OF(registers) && strcmp(registers[operand.gpr], operand.reg) != 0)
        operand.gpr++;
    if (count < 2 || operand.gpr == COUNT_OF(registers))
        fail(words, "an operand is a register, a name and a kind");
    return operand;
}

static void put_operands(FILE *c, const json_t *operands)
{
    put(c, "    (const struct tdxsim_operand_info *const[]){\n");
    FOR_EACH(words, operands) {
        struct operand operand = parse_operand(words);

        put(c, "        &(const struct tdxsim_operand_info){%s, %u, TDXSIM_KIND_%s},\n",
            quoted(operand.name), operand.gpr, upper_name(operand.kind));
    }
    put(c, "        NULL},\n");
}

static void put_info(FILE *c, const json_t *leaf)
{
    const char *name = row_string(leaf, "name");

    put(c, "\nstatic const struct tdxsim_leaf_info %s_info = {\n", lower_name(name));
    put(c, "    %s, %s,\n", quoted(name), quoted(row_string(leaf, "does")));
    put(c, "    TDXSIM_%s, %" PRIu64 ", %s, %d, TDXSIM_SCOPE_%s,\n", upper_name(name),
        row_number_or(leaf, "max_version", 0), row_extension(leaf),
        row_lists(leaf, "flags", "provisional"),
        upper_name(row_string_or(leaf, "scope", "global")));
    put_operands(c, row_list(leaf, "in"));
    put_operands(c, row_list(leaf, "out"));
    put(c, "};\n");
}

static void put_row(const struct emit *out, const char *side, const json_t *leaf)
{
    const char *name = row_string(leaf, "name");
    uint64_t number = row_number(leaf, "number");

    if (!is_loader(side))
        put(out->h, "uint64_t %s(struct call *c);\n", lower_name(name));
    put(out->c, "    [%" PRIu64 "] = {%s, %s, %" PRIu64 ", %" PRIu64 ", %s, %s, 0x%x, 0x%x,\n",
        number, is_loader(side) ? "NULL" : lower_name(name), quoted(name), number,
        row_number_or(leaf, "max_version", 0), row_flags(leaf, "flags", "ABI_LEAF_"),
        row_extension(leaf), allowed_states(leaf, "op_states"),
        allowed_states(leaf, "sept_states"));
    put(out->c, "        &%s_info},\n", lower_name(name));
}

static void page_operands(FILE *page, const json_t *operands)
{
    FOR_EACH(words, operands) {
        struct operand operand = parse_operand(words);

        put(page, "%s %s %s", words_index ? "," : "", upper_name(operand.reg), operand.name);
    }
    put(page, " |");
}

static void page_side(FILE *page, const char *side, const char *heading)
{
    const json_t *leaves = table("leaves", side);

    put(page, "\n## %s\n\n| Number | Leaf | Highest version | Does | In | Out |\n", heading);
    put(page, "|---|---|---|---|---|---|\n");
    FOR_EACH(leaf, leaves) {
        put(page, "| %" PRIu64 " | %s%s | %" PRIu64 " | %s |", row_number(leaf, "number"),
            row_string(leaf, "name"),
            row_lists(leaf, "flags", "provisional") ? " (provisional)" : "",
            row_number_or(leaf, "max_version", 0), row_string(leaf, "does"));
        page_operands(page, row_list(leaf, "in"));
        page_operands(page, row_list(leaf, "out"));
        put(page, "\n");
    }
}

/* A matrix row whose leaf is misspelt would quietly allow that leaf in no state. */
static void check_matrix(const char *name)
{
    const json_t *matrix = table("states", name);

    rows_check_unique(matrix, "leaf");
    FOR_EACH(row, matrix) {
        const char *leaf = row_string(row, "leaf");

        if (!row_find(table("leaves", "host"), "name", leaf) &&
            !row_find(table("leaves", "guest"), "name", leaf))
            fail(row, "there is no such leaf");
    }
}

static void put_side(const struct emit *out, const char *side, const char *heading)
{
    const json_t *leaves = table("leaves", side);
    const char *limit = text("ABI_%s_LEAF_LIMIT", upper_name(side));
    uint64_t end = 0;

    rows_check_keys(leaves, "name number max_version flags extension scope does in out checked");
    rows_check_unique(leaves, "number");
    put(out->constants, "\n/* %s */\n", heading);
    put_numbers(out, side, leaves);
    FOR_EACH(leaf, leaves)
        put_info(out->c, leaf);

    put(out->c, "\nconst struct abi_leaf abi_%s_leaves[%s] = {\n", side, limit);
    FOR_EACH(leaf, leaves) {
        put_row(out, side, leaf);
        if (row_number(leaf, "number") >= end)
            end = row_number(leaf, "number") + 1;
    }
    put(out->c, "};\n");

    put(out->h, "\n#define %s %" PRIu64 "\n", limit, end);
    put(out->h, "extern const struct abi_leaf abi_%s_leaves[%s];\n\n", side, limit);
    put(out->h,
        "/* NULL if no leaf has that number. */\n"
        "static inline const struct abi_leaf *abi_%s_leaf(uint64_t number)\n"
        "{\n"
        "    return number < %s && abi_%s_leaves[number].name ? &abi_%s_leaves[number] : NULL;\n"
        "}\n",
        side, limit, side, side);
}

void emit_leaves(const struct emit *out)
{
    put(out->h, "#include <tdxsim/catalog.h>\n\n#include \"abi/states.h\"\n\nstruct call;\n\n%s",
        declarations);
    put(out->c, "#include <tdxsim/abi/constants.h>\n");
    check_matrix("op_states_by_leaf");
    check_matrix("sept_states_by_leaf");
    put_side(out, "host", "SEAMCALL leaves. A version goes in bits 23:16 of RAX.");
    put_side(out, "guest", "TDCALL leaves. A version goes in bits 23:16 of RAX.");
    put_side(out, "loader", "SEAMCALL leaves of P-SEAMLDR.");

    FILE *page = page_open("leaves", "Leaves");
    put(page,
        "RAX holds the number in bits 15:0 and the version in bits 23:16, and returns a\n"
        "[status](statuses.md). Operands cover every version, and outputs that only a\n"
        "failure sets. A provisional leaf's number or operands are not known to be Intel's.\n");
    page_side(page, "host", "SEAMCALL");
    page_side(page, "guest", "TDCALL");
    page_side(page, "loader", "SEAMCALL to P-SEAMLDR, with bit 63 of RAX set");
}
