# Language level, warnings and sanitizers for every target of the project.

set(CMAKE_C_STANDARD 17)
set(CMAKE_C_STANDARD_REQUIRED ON)

add_compile_definitions(_GNU_SOURCE)
# Simulated memory is bytes that the layers view as ABI structures, so aliasing is the norm.
add_compile_options(-fno-strict-aliasing -Wall -Wextra -Wshadow -Wstrict-prototypes
                    -Wmissing-prototypes -Wvla -Wundef -Wno-missing-field-initializers)
if(TDXSIM_WERROR)
    add_compile_options(-Werror)
endif()
if(TDXSIM_SANITIZE)
    add_compile_options(-fsanitize=${TDXSIM_SANITIZE} -fno-sanitize-recover=all
                        -fno-omit-frame-pointer)
    add_link_options(-fsanitize=${TDXSIM_SANITIZE})
endif()
