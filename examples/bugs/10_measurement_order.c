/*
 * A host changes from adding and extending page by page to doing so section by section. The
 * firmware is the same, but the MRTD no longer matches the verifier's.
 */
#include <stdlib.h>
#include <string.h>

#include "rig.h"

#define FIRMWARE     "/usr/share/ovmf/OVMF.fd"
#define EXIT_SKIPPED 77

static void measure(struct rig *rig, const struct tdxsim_firmware *firmware,
                    enum tdxsim_measure_order order, const char *label, uint8_t mrtd[48])
{
    rig_launch(rig, TDXSIM_TD_CONFIG(.firmware = firmware, .order = order));
    OK(rig, tdxsim_td_mrtd(rig->td, mrtd));
    rig_finish(rig);
    printf("%s ", label);
    for (unsigned i = 0; i < 48; i++)
        printf("%02x%s", mrtd[i], i == 47 ? "\n" : "");
}

void run(struct rig *rig)
{
    struct tdxsim_firmware *firmware;
    struct tdxsim_error error;
    uint8_t reference[48];
    uint8_t mrtd[48];

    if (tdxsim_firmware_open(FIRMWARE, &firmware, &error) != TDXSIM_OK) {
        puts(error.message);
        exit(EXIT_SKIPPED);
    }
    measure(rig, firmware, TDXSIM_ORDER_PAGE, "The old host:", reference);
    measure(rig, firmware, rig->fixed ? TDXSIM_ORDER_PAGE : TDXSIM_ORDER_SECTION,
            "The new host:", mrtd);
    tdxsim_firmware_close(firmware);
    EXPECT(rig, (memcmp(mrtd, reference, sizeof(mrtd)) == 0) == rig->fixed);
}
