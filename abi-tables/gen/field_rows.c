/* Reads the field tables, and checks that no two rows claim one ID. */
#include <stdlib.h>

#include "field_rows.h"

#define L2_VMS    3
#define CODE_BITS 24

const char *const actor_keys[ACTOR_COUNT] = {"host",  "debug",     "guest",
                                             "migtd", "immutable", "mutable"};

/* Takes "r" or "r=0xMASK" off the front of `*rights`, or likewise for another letter. */
static uint64_t take_right(const char **rights, char letter, uint64_t whole)
{
    const char *at = *rights;
    uint64_t mask = whole;

    if (*at++ != letter)
        return 0;
    if (*at == '=') {
        char *end = NULL;

        mask = strtoull(at + 1, &end, 16);
        at = end;
    }
    *rights = at + (*at == ' ');
    return mask;
}

static void parse_rights(struct field *field)
{
    uint64_t whole = UINT64_MAX >> (64 - 8 * field->element_size);

    for (unsigned actor = 0; actor < ACTOR_COUNT; actor++) {
        const char *rights = row_string_or(field->row, actor_keys[actor], "");

        field->read_mask[actor] = take_right(&rights, 'r', whole);
        field->write_mask[actor] = take_right(&rights, 'w', whole);
        if (*rights || ((field->read_mask[actor] | field->write_mask[actor]) & ~whole))
            fail(field->row, "rights are \"r\", \"w\" or \"r w\", with masks that fit an element");
    }
}

static void add_rows(struct scope *scope, const char *file, const char *vmcs, unsigned vm)
{
    const json_t *rows = table(text("fields/%s", file), "fields");

    rows_check_keys(rows, "name id count elements indexed_by vm host debug guest migtd immutable "
                          "mutable import address value in page on_read on_write on_import "
                          "extension extension_bits");
    FOR_EACH(row, rows) {
        if (scope->count == COUNT_OF(scope->fields))
            fail(row, "the scope has too many fields");

        struct field *field = &scope->fields[scope->count++];
        uint64_t id = row_number(row, "id") | (vm ? L2_VMCS_CLASS(vm) : 0);

        *field = (struct field){
            .row = row,
            .name = text("%s%s", vmcs ? vmcs : "", row_string(row, "name")),
            .id = id,
            .key = (uint32_t)((id >> 56 & 0x3f) << CODE_BITS | id % (1U << CODE_BITS)),
            .count = row_number_or(row, "count", 1),
            .elements = row_number_or(row, "elements", 1),
            .element_size = 1U << (id >> 32 & 3),
            .stride = 1 + (id >> 50 & 1),
            .vm = row_number_or(row, "vm", vm),
            .in_vmcs = vmcs != NULL,
        };
        field->span = row_choice(row, "indexed_by", "position cpuid")
                          ? 1U << CODE_BITS
                          : field->count * field->elements * field->stride;
        parse_rights(field);
    }
}

static int by_key(const void *left, const void *right)
{
    const struct field *a = left;
    const struct field *b = right;

    return (a->key > b->key) - (a->key < b->key);
}

void scope_load(struct scope *scope)
{
    add_rows(scope, scope->name, NULL, 0);
    if (strcmp(scope->name, "vcpu") == 0) {
        add_rows(scope, "vmcs", "VMCS_", 0);
        for (unsigned vm = 1; vm <= L2_VMS; vm++)
            add_rows(scope, "l2-vmcs", text("L2_%u_VMCS_", vm), vm);
    }

    qsort(scope->fields, scope->count, sizeof(scope->fields[0]), by_key);
    for (size_t i = 1; i < scope->count; i++) {
        const struct field *before = &scope->fields[i - 1];

        if (before->key + before->span > scope->fields[i].key)
            fail(scope->fields[i].row, "the ID is one of %s's", before->name);
    }
}
