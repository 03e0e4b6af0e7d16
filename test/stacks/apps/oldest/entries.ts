// The app's own TypeScript must be able to read the declarations of every entry.
export * as core from 'connects-to';
export * as http from 'connects-to/http';
export * as nestjs from 'connects-to/nestjs';
export * as pg from 'connects-to/pg';
export * as prisma from 'connects-to/prisma';
export * as tasks from 'connects-to/tasks';
export * as telemetry from 'connects-to/telemetry';
export * as testing from 'connects-to/testing';
export * as typeorm from 'connects-to/typeorm';
