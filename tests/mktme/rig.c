/* The fixture of the memory system's tests. */
#include "mktme/rig.h"

#include <stdlib.h>

static const struct tdxsim_range default_ram[] = {{0, 2 * GIB}, {4 * GIB, 2 * GIB}};

struct rig *rig_new(struct mktme_config options)
{
    struct rig *rig = calloc(1, sizeof(*rig));

    assert_non_null(rig);
    if (!options.ram) {
        options.ram = default_ram;
        options.ram_count = COUNT_OF(default_ram);
    }
    options.packages = 2;
    options.address_bits = 52;
    options.keyid_bits = 6;
    options.shared_keyids = 31;
    options.private_keyids = 32;
    options.algorithms = MKTME_XTS_128 | MKTME_XTS_128_INTEGRITY | MKTME_XTS_256;
    rig->config = options;
    rig->mktme = mktme_create(&options);
    assert_non_null(rig->mktme);
    mktme_port_init(&rig->port, rig->mktme, 0);
    mktme_port_init(&rig->other, rig->mktme, 1);
    rig_random_key(rig, SHARED, MKTME_XTS_256);
    rig_random_key(rig, SHARED_MAC, MKTME_XTS_128_INTEGRITY);
    rig_random_key(rig, TD_A, MKTME_XTS_128_INTEGRITY);
    rig_random_key(rig, TD_B, MKTME_XTS_128_INTEGRITY);
    return rig;
}

void rig_free(struct rig *rig)
{
    mktme_release(&rig->port);
    mktme_release(&rig->other);
    mktme_destroy(rig->mktme);
    free(rig);
}

int rig_setup(void **state)
{
    const struct mktme_config *options = *state;

    *state = rig_new(options ? *options : (struct mktme_config){0});
    return 0;
}

int rig_teardown(void **state)
{
    rig_free(*state);
    return 0;
}

uint32_t key_control(enum mktme_command command, unsigned algorithm)
{
    return field_set(command, MKTME_CONTROL_ALGORITHM, algorithm);
}

void rig_random_key(struct rig *rig, unsigned keyid, unsigned algorithm)
{
    struct mktme_key_program program = {
        .keyid = keyid,
        .control = key_control(MKTME_SET_KEY_RANDOM, algorithm),
        .in_seam = true,
    };

    for (unsigned package = 0; package < rig->config.packages; package++)
        assert_int_equal(mktme_pconfig(rig->mktme, package, &program), MKTME_PROG_SUCCESS);
}

bool all_bytes(const void *bytes, size_t size, uint8_t byte)
{
    for (size_t i = 0; i < size; i++) {
        if (((const uint8_t *)bytes)[i] != byte)
            return false;
    }
    return true;
}

void put_line(struct rig *rig, uint64_t hpa, uint8_t byte)
{
    uint8_t line[LINE_BYTES];

    memset(line, byte, sizeof(line));
    assert_int_equal(mktme_write(&rig->port, hpa, line, sizeof(line)), MKTME_OK);
}

/* Loads a line both ways, which must agree. */
static void get_line(struct rig *rig, uint64_t hpa, uint8_t line[LINE_BYTES])
{
    assert_int_equal(mktme_read(&rig->port, hpa, line, LINE_BYTES), MKTME_OK);

    const void *mapped = mktme_map_ro(&rig->port, hpa, LINE_BYTES);

    assert_non_null(mapped);
    assert_memory_equal(mapped, line, LINE_BYTES);
    mktme_release(&rig->port);
}

void expect_line(struct rig *rig, uint64_t hpa, uint8_t byte)
{
    uint8_t expected[LINE_BYTES];
    uint8_t line[LINE_BYTES];

    memset(expected, byte, sizeof(expected));
    get_line(rig, hpa, line);
    assert_memory_equal(line, expected, sizeof(line));
}

void expect_garbage(struct rig *rig, uint64_t hpa, uint8_t byte)
{
    uint8_t line[LINE_BYTES];

    get_line(rig, hpa, line);
    assert_false(all_bytes(line, sizeof(line), byte));
    assert_false(all_bytes(line, sizeof(line), 0));
}

void expect_poison(struct rig *rig, uint64_t hpa, enum mktme_poison_cause cause)
{
    uint8_t line[LINE_BYTES] = {1};

    assert_int_equal(mktme_read(&rig->port, hpa, line, sizeof(line)), MKTME_POISON);
    assert_int_equal(rig->port.fault.cause, cause);
    assert_int_equal(rig->port.fault.hpa, hpa);
    assert_true(all_bytes(line, sizeof(line), 0));
    assert_true(probe_line(rig, hpa).poison);
}

struct mktme_dram_line probe_line(struct rig *rig, uint64_t pa)
{
    struct mktme_dram_line line;

    memset(&line, 0, sizeof(line));
    assert_int_equal(mktme_probe(rig->mktme, pa, &line), MKTME_OK);
    return line;
}
