/* Words for why a module stopped. */
#ifndef SEAM_IMAGE_REPORT_H
#define SEAM_IMAGE_REPORT_H

#include "seam/image/module_file.h"

#define IMAGE_REPORT_BYTES 256

/* For any stop but X86_LEFT. The text is printable ASCII with no braces, so it can be a note. */
void image_report(const struct image *image, struct x86 *x, enum x86_stop stop,
                  char text[IMAGE_REPORT_BYTES]);

#endif
