# find_package(mdpcg) gives the header-only target mdpcg::mdpcg.
include(CMakeFindDependencyMacro)
find_dependency(Threads)

if(NOT TARGET mdpcg::mdpcg)
  get_filename_component(mdpcg_INCLUDE_DIR "${CMAKE_CURRENT_LIST_DIR}/.." ABSOLUTE)
  add_library(mdpcg::mdpcg INTERFACE IMPORTED)
  set_target_properties(mdpcg::mdpcg PROPERTIES
    INTERFACE_INCLUDE_DIRECTORIES "${mdpcg_INCLUDE_DIR}"
    INTERFACE_COMPILE_FEATURES cxx_std_17
    INTERFACE_LINK_LIBRARIES Threads::Threads)
endif()
