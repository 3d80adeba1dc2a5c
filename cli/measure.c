/* tdxsim measure */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include <tdxsim/vmm.h>

#include "cli.h"

static void print_sections(const struct tdxsim_firmware *firmware)
{
    static const char *const types[] = {"BFV",
                                        "CFV",
                                        "TD HOB",
                                        "temporary memory",
                                        "permanent memory",
                                        "payload",
                                        "payload parameters",
                                        "TD information"};
    static const char *const fates[] = {"added", "added and measured",
                                        "left for the guest to accept"};
    const struct tdxsim_section *section;

    for (unsigned i = 0; (section = tdxsim_firmware_section(firmware, i)); i++)
        printf("0x%08" PRIx64 " %6" PRIu64 " KiB  %s, %s\n", section->gpa,
               section->memory_size >> 10,
               section->type <= TDXSIM_SECTION_TD_INFO ? types[section->type] : "of unknown type",
               fates[section->attributes]);
}

static int measure(struct tdxsim *sim, const char *path, const struct tdxsim_td_config *config)
{
    struct tdxsim_vmm *vmm = NULL;
    struct tdxsim_td *td;
    uint8_t mrtd[48];
    bool built = tdxsim_vmm_create(sim, &vmm) == TDXSIM_OK &&
                 tdxsim_td_create(vmm, config, &td) == TDXSIM_OK &&
                 tdxsim_td_finalize(td) == TDXSIM_OK && tdxsim_td_mrtd(td, mrtd) == TDXSIM_OK;

    tdxsim_vmm_destroy(vmm);
    if (!built)
        return cli_fail("%s: cannot build the TD: %s", path, tdxsim_last_error(sim));

    print_sections(config->firmware);
    printf("MRTD, extending %s:\n",
           config->order == TDXSIM_ORDER_PAGE ? "page by page" : "section by section");
    for (size_t i = 0; i < sizeof(mrtd); i++)
        printf("%02x", mrtd[i]);
    putchar('\n');
    return EXIT_OK;
}

int command_measure(int argc, char **argv)
{
    struct tdxsim_config config = TDXSIM_CONFIG();
    const char *order = "page";
    const struct cli_option options[] = {
        {"--order", .text = &order},
        {"--profile", .text = &config.profile},
        {"--module", .text = &config.module},
        {0},
    };
    int count = cli_parse(argc, argv, options);

    if (count < 0)
        return EXIT_BAD_INPUT;
    if (count != 1)
        return cli_misuse(argv[0], "measure needs one firmware image");
    if (strcmp(order, "page") != 0 && strcmp(order, "section") != 0)
        return cli_misuse(argv[0], "--order is 'page' or 'section', not '%s'", order);

    struct tdxsim_firmware *firmware = NULL;
    struct tdxsim *sim = NULL;
    struct tdxsim_error error;
    int status;
    if (tdxsim_firmware_open(argv[1], &firmware, &error) != TDXSIM_OK ||
        tdxsim_create(&config, &sim, &error) != TDXSIM_OK)
        status = cli_fail("%s", error.message);
    else
        status = measure(
            sim, argv[1],
            &TDXSIM_TD_CONFIG(.firmware = firmware,
                              .order = order[0] == 'p' ? TDXSIM_ORDER_PAGE : TDXSIM_ORDER_SECTION));
    tdxsim_destroy(sim);
    tdxsim_firmware_close(firmware);
    return status;
}
