/* Metadata fields: their IDs and rights, where each is stored, and which have code of their own. */
#include "field_rows.h"

static const char declarations[] =
    "#include <tdxsim/catalog.h>\n\n"
    "struct call;\n"
    "struct md_element;\n"
    "typedef uint64_t abi_field_hook(struct call *c, struct md_element *e);\n\n"
    "enum abi_home {\n"
    "    ABI_HOME_NONE, /* It has a fixed `value`, or is worked out when it is read. */\n"
    "    ABI_HOME_TDR,  /* The next four are structs, and `place` is an offset. */\n"
    "    ABI_HOME_TDCS,\n"
    "    ABI_HOME_TDCS_TABLES,\n"
    "    ABI_HOME_TDVPS,\n"
    "    ABI_HOME_PAGE, /* `place` is the role of a page of the TD or VCPU. */\n"
    "    ABI_HOME_VMCS,\n"
    "};\n\n"
    "enum abi_import { ABI_IMPORT_IGNORED, ABI_IMPORT_OPTIONAL, ABI_IMPORT_REQUIRED };\n"
    "enum abi_address { ABI_ADDRESS_NONE, ABI_ADDRESS_SHARED_HPA, ABI_ADDRESS_PRIVATE_GPA };\n\n"
    "struct abi_field {\n"
    "    uint32_t key;  /* The class above the 24 bits of the field code. */\n"
    "    uint32_t span; /* The number of keys that it covers. */\n"
    "    uint8_t home;  /* enum abi_home */\n"
    "    uint16_t place;\n"
    "    uint8_t import[2]; /* enum abi_import, for the immutable and the mutable state */\n"
    "    uint8_t address;   /* enum abi_address: what a value that is written must be. */\n"
    "    bool by_cpuid;     /* The field code holds a CPUID leaf and subleaf. */\n"
    "    uint64_t value;\n"
    "    uint32_t extension; /* If it is enabled, whoever has any right has it to these bits too. "
    "*/\n"
    "    uint64_t extension_bits;\n"
    "    abi_field_hook *on_read, *on_write, *on_import;\n"
    "    struct tdxsim_field_info info;\n"
    "};\n\n"
    "struct abi_scope {\n"
    "    const struct abi_field *fields; /* In the order of their keys. */\n"
    "    size_t count;\n"
    "};\n\n"
    "/* By enum tdxsim_scope. */\n"
    "extern const struct abi_scope abi_scopes[3];\n\n"
    "/* The field that has an element of this class and code, or NULL. */\n"
    "const struct abi_field *abi_field_find(enum tdxsim_scope scope, uint64_t id);\n\n";

static const char preamble[] =
    "#include \"module/tdcs.h\"\n"
    "#include \"module/vp/vcpu.h\"\n\n"
    "#define CHECK_MEMBER(tag, member, count, size) \\\n"
    "    _Static_assert(sizeof(((struct tag *)0)->member) == (count) * (size) && \\\n"
    "                   offsetof(struct tag, member) % (size) == 0, \\\n"
    "                   #member \" has the size and the alignment of its field\")\n";

static const char lookup[] =
    "\nconst struct abi_field *abi_field_find(enum tdxsim_scope scope, uint64_t id)\n"
    "{\n"
    "    const struct abi_field *field = abi_scopes[scope].fields;\n"
    "    uint32_t key = (uint32_t)((id >> 56 & 0x3f) << 24 | (id & 0xffffff));\n\n"
    "    for (size_t left = abi_scopes[scope].count; left > 1; left -= left / 2) {\n"
    "        if (field[left / 2].key <= key)\n"
    "            field += left / 2;\n"
    "    }\n"
    "    return key - field->key < field->span ? field : NULL;\n"
    "}\n";

static const char introduction[] =
    "An ID names one element of a field; the next element is 1 higher, or 2 in a VMCS. The shape\n"
    "is fields x elements x bytes. `r` and `w` are rights to a whole element, and `r=` and `w=`\n"
    "to the bits in a mask. Debug is the host of a TD with ATTRIBUTES.DEBUG. For the immutable\n"
    "and the mutable state of a migration, `r` is export and `w` is import. The VMCS of L2 VMs 2\n"
    "and 3 is that of VM 1 with the class, in bits 61:56, higher by 8 and by 16.\n";

/* Declares the hook the first time that it is named. */
static const char *hook(FILE *h, const json_t *row, const char *event)
{
    static json_t *declared;
    const char *name = row_string_or(row, text("on_%s", event), NULL);

    if (!name)
        return "NULL";
    name = text("md_%s_%s", event, name);
    if (!declared)
        declared = json_object();
    if (!json_object_get(declared, name))
        put(h, "abi_field_hook %s;\n", name);
    json_object_set_new(declared, name, json_true());
    return name;
}

static void put_home(FILE *c, const struct field *field)
{
    const char *in = row_string_or(field->row, "in", NULL);

    if (field->in_vmcs)
        put(c, "ABI_HOME_VMCS, 0");
    else if (in)
        put(c, "ABI_HOME_%s, offsetof(struct %s, %s)", upper_name(in), in, lower_name(field->name));
    else if (row_has(field->row, "page"))
        put(c, "ABI_HOME_PAGE, %s", row_string(field->row, "page"));
    else if (row_has(field->row, "value") || row_has(field->row, "on_read"))
        put(c, "ABI_HOME_NONE, 0");
    else
        fail(field->row, "a field needs \"in\", \"page\", \"value\" or \"on_read\"");
}

static void put_masks(FILE *c, const uint64_t masks[ACTOR_COUNT])
{
    put(c, "      {");
    for (unsigned actor = 0; actor < ACTOR_COUNT; actor++)
        put(c, "%#" PRIx64 ", ", masks[actor]);
    put(c, "},\n");
}

static void put_field(const struct emit *out, const struct field *field)
{
    const json_t *row = field->row;
    unsigned import = row_choice(row, "import", "ignored optional required");

    put(out->c, "    {0x%x, %u, ", field->key, field->span);
    put_home(out->c, field);
    put(out->c, ", {%u, %u}, %u, %d, 0x%" PRIx64 ",\n", row_has(row, "immutable") ? import : 0,
        row_has(row, "mutable") ? import : 0,
        row_choice(row, "address", "none shared_hpa private_gpa"),
        row_choice(row, "indexed_by", "position cpuid") != 0, row_number_or(row, "value", 0));
    put(out->c, "     %s, %#" PRIx64 ", ", row_extension(row),
        row_number_or(row, "extension_bits", 0));
    put(out->c, "%s, ", hook(out->h, row, "read"));
    put(out->c, "%s, ", hook(out->h, row, "write"));
    put(out->c, "%s,\n", hook(out->h, row, "import"));
    put(out->c, "     {%s, 0x%016" PRIX64 ", %u, %u, %u, %u, %u,\n", quoted(field->name), field->id,
        field->count, field->elements, field->element_size, field->stride, field->vm);
    put_masks(out->c, field->read_mask);
    put_masks(out->c, field->write_mask);
    put(out->c, "     }},\n");
}

static void put_constants(const struct emit *out, const struct field *field, const char *prefix)
{
    const char *in = row_string_or(field->row, "in", NULL);

    if (!field->in_vmcs || field->vm == 0)
        put_public(out, text("MD_%s_%s", prefix, field->name), field->id);
    if (row_has(field->row, "value")) {
        put(out->h, "#define ABI_%s_%s UINT64_C(%#" PRIx64 ")\n", prefix, field->name,
            row_number(field->row, "value"));
    }
    if (in) {
        put(out->c, "CHECK_MEMBER(%s, %s, %u, %u);\n", in, lower_name(field->name),
            field->count * field->elements, field->element_size);
    }
}

static void page_scope(FILE *page, const struct scope *scope, const char *heading)
{
    put(page, "\n## %s\n\n", heading);
    put(page, "| ID | Field | Shape | Host | Debug | Guest | MigTD | Immutable | Mutable |\n");
    put(page, "|---|---|---|---|---|---|---|---|---|\n");
    for (const struct field *field = scope->fields; field < scope->fields + scope->count; field++) {
        if (field->in_vmcs && field->vm > 1)
            continue;
        put(page, "| 0x%016" PRIX64 " | %s | %ux%ux%u |", field->id, field->name, field->count,
            field->elements, field->element_size);
        for (unsigned actor = 0; actor < ACTOR_COUNT; actor++)
            put(page, " %s |", row_string_or(field->row, actor_keys[actor], ""));
        put(page, "\n");
    }
}

static void put_scope(const struct emit *out, FILE *page, const char *name, const char *prefix,
                      const char *heading)
{
    static struct scope scope;

    scope.name = name;
    scope.count = 0;
    scope_load(&scope);
    page_scope(page, &scope, heading);

    put(out->constants, "\n/* %s: the ID of each one's first element. */\n", heading);
    for (size_t i = 0; i < scope.count; i++)
        put_constants(out, &scope.fields[i], prefix);
    put(out->c, "\nstatic const struct abi_field %s_fields[] = {\n", name);
    for (size_t i = 0; i < scope.count; i++)
        put_field(out, &scope.fields[i]);
    put(out->c, "};\n\n");
}

void emit_fields(const struct emit *out)
{
    FILE *page = page_open("fields", "Metadata fields");

    put(page, "%s", introduction);
    put(out->h, "%s", declarations);
    put(out->c, "%s", preamble);
    put_scope(out, page, "global", "SYS", "Global fields");
    put_scope(out, page, "td", "TD", "Fields of a TD");
    put_scope(out, page, "vcpu", "VP", "Fields of a VCPU");

    put(out->constants,
        "\n/* From a TDXSIM_MD_VP_VMCS_ ID to the same field of L2 VM 1, 2 or 3. */\n"
        "#define TDXSIM_MD_VP_L2(vm, id) ((id) | (UINT64_C(28) + 8 * (uint64_t)(vm)) << 56)\n");
    put(out->c, "#define SCOPE(fields) {fields, sizeof(fields) / sizeof((fields)[0])}\n"
                "const struct abi_scope abi_scopes[3] = {\n"
                "    SCOPE(global_fields), SCOPE(td_fields), SCOPE(vcpu_fields)};\n");
    put(out->c, "%s", lookup);
}
